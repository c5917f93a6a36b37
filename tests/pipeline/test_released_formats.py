"""Files that earlier releases wrote. They are never made again: a new format gets a new folder.

Each folder holds tiny models fitted on made-up signals, and the logits that they gave for `probe`.
A checkpoint is named for its architecture; the other files are those of one pruned network.
`format-4` has two inputs and an output of each kind, and a network with its channels last.
`weights-3` and `weights-4` hold bundles of random graphs, with every kind of layer between them.
`wearer` holds a simulated signal, the windows that the front end cut from it, and a model of such.
`wearer-2` holds one with a tachycardia, spikes, a gap and a drop in gain, and some of its windows.
"""

import json
from pathlib import Path

import numpy as np
import pytest

import leanbeat
from leanbeat.deploy.artefact import resolve
from leanbeat.ecg.card import FORMAT
from leanbeat.ecg.front import wearer_windows
from leanbeat.ecg.windows.cut import InputRecipe

FIXTURES = Path(__file__).parents[1] / "fixtures"
FOLDERS = [FIXTURES / f"format-{number}" for number in range(1, FORMAT + 1)]
EXPECTED = {
    f"{folder.name}/{name}": expected
    for folder in FOLDERS
    for name, expected in json.loads((folder / "expected.json").read_text()).items()
}
BUNDLES = {
    f"{folder}/{name}": expected
    for folder in ("weights-3", "weights-4")
    for name, expected in json.loads((FIXTURES / folder / "expected.json").read_text()).items()
}
PEAKS = """
from torch import nn

class Peaks(nn.Module):
    def __init__(self):
        super().__init__()
        self.conv, self.head = nn.Conv1d(1, 16, 9, 4), nn.Linear(16, 4)

    def forward(self, x):
        return self.head(self.conv(x).relu().topk(3).values.mean(2))
"""


def probe(leads, samples):
    return np.sin(np.arange(3 * leads * samples).reshape(3, leads, samples) ** 1.3 / 9)


@pytest.mark.parametrize("name", EXPECTED)
def test_a_released_file_opens_whole(cli, name):
    path, expected = FIXTURES / name, EXPECTED[name]
    # One rounding that goes the other way on another CPU moves int8 logits by a few steps.
    share = {"int8": 0.05, "fp16": 0.01, "fp32": 1e-4}[expected["info"]["precision"]]
    runner = leanbeat.load(path)
    logits = runner.rows(probe(*expected.get("shape", (1, 128))))
    if "shapes" in expected:
        shapes = json.loads(json.dumps([runner.input_shapes, runner.output_shapes]))
        assert (shapes, str(resolve(path).card.output)) == (expected["shapes"], expected["output"])
    np.testing.assert_allclose(logits, expected["logits"], 0, share * np.ptp(expected["logits"]))
    info = cli("info", path, "--json").json
    assert {key: info[key] for key in expected["info"]} == expected["info"]
    steps = [step["step"] for step in info["card"]["steps"]][:3]
    assert steps == expected.get("steps", ["fit", "prune", "fit"])


@pytest.mark.parametrize("name", BUNDLES)
def test_released_layers_of_every_kind_give_their_logits(name):
    logits = leanbeat.load(FIXTURES / name).rows(probe(*BUNDLES[name]["shape"]))
    np.testing.assert_allclose(logits, BUNDLES[name]["logits"], 1e-4, 1e-5)


def test_the_wearers_window_and_a_model_of_it_stay_as_released():
    stored = np.load(FIXTURES / "wearer/expected.npz")
    windows = wearer_windows(stored["signal"], 125, stored["peaks"], InputRecipe.wearer("wearer"))
    np.testing.assert_allclose(windows, stored["windows"], atol=2e-3)  # they are kept in float16
    logits = leanbeat.load(FIXTURES / "wearer/beatnet.safetensors")(stored["windows"])
    np.testing.assert_allclose(logits, stored["logits"], atol=1e-4)


def test_the_second_wearers_window_stays_as_released():
    stored = np.load(FIXTURES / "wearer-2/expected.npz")
    windows = wearer_windows(stored["signal"], 250, stored["peaks"], InputRecipe.wearer("wearer-2"))
    np.testing.assert_allclose(windows[stored["kept"]], stored["windows"], atol=2e-3)


def test_a_released_checkpoint_that_needs_its_users_code_opens_with_it(cli, waves_path):
    Path("old.py").write_text(PEAKS)
    own = ("--model", "old.py:Peaks", "--weights", FIXTURES / "format-3/external.safetensors")
    assert cli("info", *own, "--json").json["parameters"] == 8 * 10 + 4 * 9  # half its channels
    scores = cli("evaluate", *own, "--data", waves_path, "--json").json
    assert scores["accuracy"] == 1


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_reports_keep_their_released_keys(folder, pruned_run):
    then, now = (json.loads((f / "report.json").read_text()) for f in (folder, pruned_run))
    assert then.keys() <= now.keys()
    assert then["results"][-1].keys() - {"simulated_agreement"} <= now["results"][-1].keys()
