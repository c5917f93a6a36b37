"""Result files from several machines, as one comparison."""

import csv
import json
import shutil
from pathlib import Path

import pytest

FIXTURES = Path(__file__).parents[1] / "fixtures"


def result(cpu, *latencies):
    rows = [
        {
            "model": "m\N{LATIN SMALL LETTER E WITH ACUTE}",
            "engine": engine,
            "precision": "int8",
            "latency_us": time,
        }
        for engine, time in zip(("onnxruntime", "native"), latencies, strict=False)
    ]
    return {"hardware": {"cpu": cpu}, "method": {"threads": 1.0}, "results": rows}


@pytest.fixture
def files(cli):
    Path("pi.json").write_text(json.dumps(result("=Cortex-A76", 900, 300) | {"notes": ["Hot."]}))
    Path("server.json").write_text(json.dumps(result("EPYC", 100, 20)))
    return "pi.json", "server.json"


def test_columns_name_their_machine_and_speedups_stay_within_a_run(cli, files):
    report = cli("bench", *files, "--csv", "all.csv", "--json").json
    assert [(row["run"], row["machine"], row["speedup"]) for row in report["results"]] == [
        ("pi", "=Cortex-A76", 1),
        ("pi", "=Cortex-A76", 3),
        ("server", "EPYC", 1),
        ("server", "EPYC", 5),
    ]
    assert report["notes"] == ["[pi] Hot."]
    with open("all.csv", newline="", encoding="utf-8") as stream:
        lines = [(line["machine"], line["cpu"], line["speedup"]) for line in csv.DictReader(stream)]
    assert lines[1::2] == [("'=Cortex-A76", "'=Cortex-A76", "3.0"), ("EPYC", "EPYC", "5.0")]
    table = [line.split() for line in cli("bench", *files).out.splitlines()]
    assert table[1] == ["=Cortex-A76"] * 2 + ["EPYC"] * 2
    assert ["speed-up", "in", "its", "run", "1.0x", "3.0x", "1.0x", "5.0x"] in table


def test_a_merged_file_merges_again_and_no_run_counts_twice(cli, files):
    merged = cli("bench", *files, "--json")
    Path("merged.json").write_text(merged.out)
    assert cli("bench", "merged.json", "pi.json", "--json").json == merged.json
    Path("pi.json").write_text(json.dumps(result("=Cortex-A76", 800, 100)))  # another day's
    rows = cli("bench", "merged.json", "pi.json", "--json").json["results"]
    assert [(r["run"], r["speedup"]) for r in rows[1::2]] == [
        ("pi", 3),
        ("server", 5),
        ("pi (2)", 8),
    ]


def test_the_reports_of_every_release_merge_with_a_new_measurement(cli, monkeypatch):
    monkeypatch.setattr("leanbeat.bench.compare.peak_memory_bytes", lambda *arguments: None)
    paths = sorted(FIXTURES.glob("format-*/report.json"))
    options = ("--engines", "onnxruntime", "--seconds", 0, "--no-accuracy", "--json")
    outcome = cli("bench", *paths, FIXTURES / "kit-1/model.onnx", *options)
    *rows, new = outcome.json["results"]
    stored = [(p.parent.name, r) for p in paths for r in json.loads(p.read_text())["results"]]
    for row, (name, old) in zip(rows, stored, strict=True):
        assert row["run"] == name and old.items() <= row.items()
    assert (new["run"], new["speedup"]) == ("this run", 1)
    Path("all.json").write_text(outcome.out)
    assert "[this run] Latency: batch 1" in cli("bench", "all.json").out


@pytest.mark.parametrize("name", ["pi.json", "pi.txt"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
def test_files_are_read_as_windows_saves_them(cli, name, encoding):
    wanted = result("Cortex-A76", 900, 300)
    text = f"timing: 0/10\n{json.dumps(wanted, indent=1, ensure_ascii=False)}\n"
    Path(name).write_bytes(text.replace("\n", "\r\n").encode(encoding))
    rows = cli("bench", name, "--json").json["results"]
    assert all(a.items() <= b.items() for a, b in zip(wanted["results"], rows, strict=True))


def test_runs_that_were_appended_to_one_file_stay_apart(cli):
    Path("log.json").write_text("".join(json.dumps(result("EPYC", t, 10)) for t in (20, 40)))
    rows = cli("bench", "log.json", "--json").json["results"]
    assert [(row["run"], row["speedup"]) for row in rows[1::2]] == [("log", 2), ("log (2)", 4)]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: "", "it is empty"),
        (lambda text: text[:-30], "cut short or damaged"),
        (lambda text: text[30:], "cut short or damaged"),
        (lambda text: text + "\n" + text[:-30], "cut short or damaged"),
        (lambda text: "leanbeat bench: error: no GPU", "holds no JSON object"),
        (lambda text: '{"accuracy": 0.9}', "holds no benchmark results"),
        (lambda text: '{"a":' * 100_000, "cut short or damaged"),
        (lambda text: text.replace("900", "0"), "is zero"),
        (lambda text: text.replace("900", "NaN"), "latency_us of m"),
        (lambda text: text.replace("900", '"fast"'), "'fast'"),
        (
            lambda text: text.replace("900", '900, "per_class": {"N": {}}'),
            "'sensitivity' is missing",
        ),
        (lambda text: text.replace('"cpu"', '"gpu"'), "the CPU's name is missing"),
        (lambda text: text.replace('"results"', '"runs": [], "results"'), "do not match"),
    ],
)
def test_a_damaged_file_gets_one_message(cli, files, change, message):
    Path("bad.json").write_text(change(json.dumps(result("EPYC", 900, 300), indent=1)))
    outcome = cli("bench", *files, "bad.json", "--csv", "all.csv")
    assert outcome.status == 2 and outcome.err.count("\n") == 1 and not Path("all.csv").exists()
    assert "bad.json" in outcome.err and message in outcome.err


def test_a_result_file_is_neither_measured_nor_overwritten(cli, files):
    assert "not measured again" in cli("bench", *files, "--device", "cuda").err
    assert "would be lost" in cli("bench", *files, "--csv", "pi.json").err
    assert "does not exist" in cli("bench", "none.json").err
    shutil.copy(FIXTURES / "format-1/native/manifest.json", ".")
    assert "one part of a bundle" in cli("bench", "manifest.json").err
