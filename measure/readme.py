"""The README's tables, from the stored results of the other modules."""

from __future__ import annotations

from typing import Any

from leanbeat.bench.tables import percent, size
from measure import microcontrollers, shared
from measure.shared import stored
from measure.speed import timing


def _main_job() -> str:
    source, *_, native = stored("main-job")["results"]
    rows = [
        [name, size(own["bytes"]), f"{own['latency_us']:,.0f} µs", percent(own["macro_f1"])]
        for name, own in (("dense, in ONNX Runtime", source), ("pruned, int8, native", native))
    ]
    return shared.table(["HPRNet", "weights", "one beat", "macro-F1, %"], rows)


def _gain(model: str, key: str = "latency_us", results: str = "speed") -> str:
    rows = [row for row in stored(results)[model]["results"] if row["model"] != "published"]
    native, peer = (
        timing.fastest([row for row in rows if (row["engine"] == "native") == ours], key)
        for ours in (True, False)
    )
    gain = peer[key] / native[key] if key == "latency_us" else native[key] / peer[key]
    return f"{gain:.1f}"


def _rates(own: dict[str, Any]) -> str:
    return f"{100 * own['sensitivity']:.0f} / {100 * own['positive_predictivity']:.0f}"


def _method(title: str, folder: str) -> str:
    path = f"{folder}/model.int8.onnx"
    rows = stored("methods")["results"]
    [row] = (row for row in rows if (row["model"], row["engine"]) == (path, "native"))
    return (
        f"{size(row['bytes'])} and macro-F1 {percent(stored('methods-scores')[title]['macro_f1'])}"
    )


def _headlines() -> str:
    cores, chain = stored("microcontrollers"), stored("gateway/cortex-m4")
    ds2, svdb = stored("gateway/scores")["gross"], stored("gateway/folds")["gross"]["svdb"]
    m4 = {name: own["cortex-m4"] for name, own in cores.items()}
    stated = microcontrollers.CMSIS_NN["convnet"]
    rows = [
        [
            "[Speed on x86-64](docs/benchmarks.md), against the fastest of three peers",
            f"Pruned HPRNet, one beat: {_gain('shipped')} times as fast, and {_gain('full')} at "
            "the paper's width.",
            f"On one beat of the small dense `beatnet`, {_gain('beatnet')} times. On batches of a "
            f"dense CNN with AVX2 alone, {_gain('convnet', 'beats_per_s', 'speed-avx2')}.",
        ],
        [
            "[Instructions on a Cortex-M4](docs/results-microcontrollers.md)",
            f"A small CNN takes {m4['convnet']['instructions']:,}, and "
            f"{m4['convnet-90']['instructions']:,} pruned. "
            f"CMSIS-NN's stated count is {stated.instructions[0]:,}.",
            f"Pruned, it needs {size(m4['convnet-90']['ram_bytes'])} of RAM, and CMSIS-NN "
            f"{stated.ram_kb} kB.",
        ],
        [
            "[Pruning](docs/methods.md)",
            f"HPRNet at 0.9 has {_method('unstructured 0.9', 'hprnet-0.9')}.",
            f"A distilled student beats it, with {_method('distilled', 'hprnet-student')}.",
        ],
        [
            "[New wearers](docs/results-gateway.md#beats), from raw samples",
            f"On DS2, {percent(ds2['DS2']['accuracy'])}% of beats are right: V "
            f"{_rates(ds2['DS2']['V'])}, S {_rates(ds2['DS2']['S'])}.",
            f"That S is mostly one person: without record 232 it is "
            f"{_rates(ds2['DS2 without 232']['S'])}. On svdb, cross-validated, V is "
            f"{_rates(svdb['V'])}.",
        ],
        [
            "[Size of the gateway](docs/results-gateway.md#size-and-speed)",
            f"`beatnet` has {size(chain['flash']['weights_bytes'])} of weights.",
            f"The whole chain needs {size(chain['flash_bytes'])} of flash and "
            f"{size(chain['ram_bytes'])} of RAM on a Cortex-M4.",
        ],
    ]
    return shared.table(["what", "the good case", "beside it"], rows, 3)


def tables() -> dict[str, list[str]]:
    return {"README.md": [_main_job(), _headlines()]}


if __name__ == "__main__":
    shared.main([], tables)
