import random
from pathlib import Path

import pytest

from leanbeat.base.errors import InputError
from leanbeat.train.checkpoint import load_checkpoint

FIXTURE = Path(__file__).parents[1] / "fixtures/checkpoint-2/model.safetensors"


def test_a_checkpoint_with_a_checksum_opens():
    assert load_checkpoint(FIXTURE).card.architecture == "convnet"


def test_a_flipped_bit_in_the_weights_or_the_card_is_refused(tmp_path):
    content, rng = FIXTURE.read_bytes(), random.Random(0)
    weights = range(8 + int.from_bytes(content[:8], "little"), len(content))
    for place in (*rng.sample(weights, 20), content.index(b"fs_hz") + 9):
        damaged = bytearray(content)
        damaged[place] ^= 1
        (tmp_path / "flipped").write_bytes(damaged)
        with pytest.raises(InputError, match="damaged"):
            load_checkpoint(tmp_path / "flipped")


def test_a_new_checkpoint_has_one(small_path, tmp_path):
    damaged = bytearray(small_path.read_bytes())
    damaged[-4] ^= 1
    (tmp_path / "flipped").write_bytes(damaged)
    with pytest.raises(InputError, match="checksum"):
        load_checkpoint(tmp_path / "flipped")
