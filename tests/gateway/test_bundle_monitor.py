"""A bundle's monitor, in C and installed by pip, against `leanbeat.Monitor`."""

import json
import os
import platform
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from leanbeat import Monitor
from leanbeat.cli.main import main
from leanbeat.deploy.native.targets.build import cross_compile

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not shutil.which("cc"), reason="needs cc")]
EXPORT = ["export", "beatnet", "--to", "native", "--precision", "int8"]
SCRIPT = """
import json, sys
import numpy
from leanbeat_monitor import Monitor
watch, samples = Monitor(fs=130), numpy.load("ecg.npy")
events = watch.push(samples[:5000])
watch = Monitor.restore(watch.save())
print(json.dumps(events + watch.push(samples[5000:]) + watch.finish()))
assert "leanbeat" not in sys.modules
"""


@pytest.fixture(scope="module")
def bundle(tmp_path_factory):
    """With a build for this machine, if it is a target."""
    out = tmp_path_factory.mktemp("monitor") / "bundle"
    target = {"x86_64": "x86-64", "aarch64": "aarch64"}.get(platform.machine())
    assert main([*EXPORT, "--out", str(out)]) == 0
    if target and sys.platform == "linux":
        cross_compile(out, target, example=False)
    return out


def line(event):
    if "label" in event:
        return f"{event['label']} {event['sample']}"
    if own := event.get("episode"):
        return f"{own['kind']} {own['start_sample']} {own['end_sample']} {own['ongoing']:d}"
    return f"{event['unreadable']['reason']} {event['unreadable']['start_sample']}"


def test_c_and_python_take_turns_on_one_wearer(bundle, eventful, tmp_path):
    sources = [bundle / name for name in ("chain.c", "model.c", "weights.c")]
    flags = ["-std=c99", "-ffp-contract=off", "-Wall", "-Wextra", "-Werror", "-I", bundle]
    program = Path(__file__).with_name("chain_program.c")
    subprocess.run(["cc", *flags, program, *sources, "-lm", "-o", tmp_path / "run"], check=True)

    def in_c(samples):
        counts = np.nan_to_num(samples, nan=-32768).astype(np.int16).tobytes()
        return subprocess.run(["./run"], cwd=tmp_path, input=counts, capture_output=True)

    parts, alone = np.split(np.round(500 * eventful(130)[0]), [1500, 3100]), Monitor(130)
    wanted = [line(event) for part in parts for event in alone.push(part)]
    found = in_c(parts[0]).stdout.decode().splitlines()
    watch = Monitor.restore((tmp_path / "out.bin").read_bytes())
    found += map(line, watch.push(parts[1]))
    (tmp_path / "in.bin").write_bytes(watch.save())
    last = in_c(parts[2])
    assert found + last.stdout.decode().splitlines() == wanted
    assert {"N", "gap", "pause", "vf", "af"} <= {own.split()[0] for own in wanted}
    assert float(last.stderr) == pytest.approx(alone.heart_rate, abs=0.001)

    for saved, message in ((watch.save()[:-1], b"damaged"), (Monitor(250).save(), b"another rate")):
        (tmp_path / "in.bin").write_bytes(saved)
        assert message in in_c(parts[2]).stderr


@pytest.mark.parametrize("prebuilt", [True, False])
def test_pip_installs_the_same_monitor(bundle, eventful, tmp_path, prebuilt):
    if prebuilt and not list(bundle.glob("*/libmonitor.so")):
        pytest.skip("this machine is no target")
    site, signal = tmp_path / "site", eventful(130)[0]
    np.save(tmp_path / "ecg.npy", signal)
    pip = [sys.executable, "-m", "pip", "install", "-q", "--no-build-isolation", "--no-deps"]
    subprocess.run([*pip, "--no-index", "--target", site, bundle], check=True)
    if not prebuilt:
        for library in site.glob("*/*/libmonitor.so"):
            library.unlink()
    environment = os.environ | {"PYTHONPATH": str(site), "CC": "cc"}
    found = subprocess.check_output([sys.executable, "-c", SCRIPT], cwd=tmp_path, env=environment)
    watch = Monitor(130)
    assert json.loads(found) == watch.push(signal) + watch.finish()
    assert (site / "leanbeat_monitor/build").exists() != prebuilt
