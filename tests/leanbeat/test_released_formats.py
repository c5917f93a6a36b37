"""Files that earlier releases wrote. They are never made again: a new format gets a new folder.

Each holds a tiny HPRNet fitted on the simulator, and the logits that it gave for `BEATS`.
"""

import json
from pathlib import Path

import numpy as np
import pytest

import leanbeat

FOLDERS = sorted((Path(__file__).parents[1] / "fixtures").glob("format-*"))
BEATS = np.sin(np.arange(3 * 128).reshape(3, 1, 128) ** 1.3 / 9)


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
@pytest.mark.parametrize(
    "name", ["model.safetensors", "model.onnx", "model.int8.onnx", "native", "native-fp32"]
)
def test_a_released_file_opens_whole(cli, folder, name):
    expected = json.loads((folder / "expected.json").read_text())[name]
    # One rounding that goes the other way on another CPU moves int8 logits by a few steps.
    tolerance = (0.05 if name in ("model.int8.onnx", "native") else 1e-4) * np.ptp(
        expected["logits"]
    )
    np.testing.assert_allclose(
        leanbeat.load(folder / name)(BEATS), expected["logits"], 0, tolerance
    )
    info = cli("info", folder / name, "--json").json
    assert {key: info[key] for key in expected["info"]} == expected["info"]
    assert [step["step"] for step in info["card"]["steps"]][:3] == ["fit", "prune", "fit"]


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_reports_keep_their_released_keys(folder, pruned_run):
    then, now = (json.loads((f / "report.json").read_text()) for f in (folder, pruned_run))
    assert then.keys() <= now.keys()
    assert then["results"][-1].keys() - {"simulated_agreement"} <= now["results"][-1].keys()
