import json
import pickle

import pytest
import torch
from safetensors.torch import load_file, save_file

import leanbeat
from leanbeat.base.errors import InputError
from leanbeat.compress.prune import prune_once
from leanbeat.compress.settings import Pruning
from leanbeat.ecg.card import FORMAT
from leanbeat.train.checkpoint import load_checkpoint, save_checkpoint
from leanbeat.train.recipes import shipped_weights


def test_weights_masks_and_card_come_back_and_zeros_take_no_room(small, small_path, tmp_path):
    pruned = prune_once(small, Pruning(0.9))
    save_checkpoint(pruned, tmp_path / "pruned")
    loaded = load_checkpoint(tmp_path / "pruned")
    assert loaded.card == pruned.card
    torch.testing.assert_close(loaded.masks, pruned.masks)
    states = loaded.network.state_dict(), pruned.network.state_dict()
    torch.testing.assert_close(*states, rtol=0, atol=0)
    assert (tmp_path / "pruned").stat().st_size < small_path.stat().st_size / 2


def test_the_shipped_model_is_under_ten_megabytes_and_trained_on_real_beats():
    path = shipped_weights("hprnet")
    card = load_checkpoint(path).card
    assert path.stat().st_size < 10e6
    assert card.trained and not card.demonstration and card.steps[0]["data"] == "mitdb"


@pytest.mark.parametrize("kept", [0, 5, 100, 30_000, -1])
def test_a_truncated_checkpoint_is_refused(small_path, tmp_path, kept):
    (tmp_path / "cut.safetensors").write_bytes(small_path.read_bytes()[:kept])
    with pytest.raises(InputError, match="truncated"):
        leanbeat.load(tmp_path / "cut.safetensors")


@pytest.mark.parametrize(
    ("card", "tensors", "message"),
    [
        ({"format": FORMAT + 1}, {}, "upgrade leanbeat"),
        ({"architecture": "os"}, {}, "unknown architecture 'os'"),
        ({"settings": {"width": 1e9}}, {}, "width .* out of range"),
        ({"settings": {"depth": 2.5}}, {}, "depth cannot be 2.5"),
        ({"settings": {"width": 2, "depth": 8}}, {}, "damaged at tensor"),
        ({"classes": 4}, {}, "description .* damaged"),
        ({}, {"head.bias": torch.full([4], torch.nan)}, "damaged at tensor head.bias"),
        ({}, {"head.bias:mask": torch.ones(9, dtype=torch.uint8)}, "damaged at tensor head.bias"),
        ({}, {"extra": torch.ones(1)}, "stray tensor"),
    ],
)
def test_a_checkpoint_that_contradicts_itself_is_refused(
    small, small_path, tmp_path, card, tensors, message
):
    metadata = {"leanbeat": json.dumps(small.card.to_dict() | card)}
    save_file(load_file(small_path) | tensors, tmp_path / "odd", metadata)
    with pytest.raises(InputError, match=message):
        load_checkpoint(tmp_path / "odd")


def test_a_pickle_is_never_run(tmp_path):
    class Trap:
        def __reduce__(self):
            return open, (str(tmp_path / "ran"), "w")

    (tmp_path / "model.safetensors").write_bytes(pickle.dumps(Trap()))
    with pytest.raises(InputError, match="pickle"):
        leanbeat.load(tmp_path / "model.safetensors")
    assert not (tmp_path / "ran").exists()
