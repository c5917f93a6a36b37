"""Seeded damage to each kind of file that is parsed here: it is refused in words, or harmless.

The findings of longer searches come first. tests/deploy/test_sanitised.py has the packed weights.
"""

import copy
import io
import json
import os
import random
import shutil
import zipfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

import leanbeat
from leanbeat.base.errors import InputError, LeanbeatError
from leanbeat.deploy.tensorrt.kit import own_errors, read_kit
from leanbeat.deploy.tensorrt.target import check
from leanbeat.deploy.tensorrt.target.files import digest
from leanbeat.deploy.tensorrt.target.plan import read_record
from leanbeat.ecg.card import Card
from leanbeat.ecg.datasets.window_files import read_windows
from leanbeat.train.recipes import MODELS

FIXTURES = Path(__file__).parents[1] / "fixtures"
SEEDS = range(int(os.environ.get("LEANBEAT_FUZZ_SEEDS", 60)))
ODD = [None, True, 0, -1, 3, 65_536, 2**63, 2.0, 1e308, float("nan"), float("inf")]
ODD += ["", "x", "\ud800", [], [0], [[]], ["x"], {}, {"result": 99}]
MARKS = [b'"', b",", b";", b"\t", b"\n", b"\r", b"\0", b"#", b"(", b"1e999", b"\xff\xff\xff\x7f"]
WINDOWS = {"x": np.arange(30.0).reshape(6, 1, 5), "y": np.arange(6) % 2}
TABLE = b"id,a,b,c,record,label\n0,0.5,-1,2e-1,7,N\n1,0.5,-1,3,7,V\n"


def altered(document, rng):
    """With one value, at any depth, odd or gone."""
    document = holder = copy.deepcopy(document)
    while True:
        key = rng.choice(list(holder) if isinstance(holder, dict) else range(len(holder)))
        if not (holder[key] and isinstance(holder[key], dict | list)) or rng.random() < 0.15:
            break
        holder = holder[key]
    holder[key] = rng.choice(ODD)
    if rng.random() < 0.1:
        del holder[key]
    return document


def garbled(content, rng):
    at = rng.randrange(len(content))
    new = rng.choice([rng.randbytes(1), rng.choice(MARKS)])
    return content[:at] + new + content[at + rng.choice([0, len(new), len(new), 9]) :]


def archive(**arrays):
    np.savez(stream := io.BytesIO(), **arrays)
    return stream.getvalue()


def rezipped(content, change=lambda member: member, compression=zipfile.ZIP_STORED):
    stream = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(stream, "w") as new:
        for name in old.namelist():
            new.writestr(name, change(old.read(name)), compression)
    return stream.getvalue()


def with_byte(content, after, offset, value):
    at = content.index(after) + offset
    return content[:at] + bytes([value]) + content[at + 1 :]


@pytest.fixture
def kit(tmp_path):
    """Writes a built kit's files, with digests to suit, and does all that needs no GPU."""
    folder = shutil.copytree(FIXTURES / "kit-1", tmp_path / "kit")
    (folder / "model.plan").touch()

    def use(manifest=None, record=None, reference=None):
        (folder / "reference.npz").write_bytes(reference or use.reference)
        digests = use.manifest["sha256"]
        digests["reference.npz"] = digest(reference or use.reference)
        (folder / "kit.json").write_text(json.dumps(manifest or use.manifest))
        (folder / "plan.json").write_text(json.dumps(record or use.record))
        opened = read_kit(folder)
        with own_errors():
            if verification := read_record(opened)["verification"]:
                check.describe(opened, verification)
            return check.parity(opened, leanbeat.load(folder / "model.onnx"))

    use.manifest = json.loads((folder / "kit.json").read_text())
    use.reference = (folder / "reference.npz").read_bytes()
    use.record = {"format": 1, "library": "tensorrt", "version": "10", "system": "", "bytes": 0}
    use.record |= {"gpu": None, "portable": True, "sha256": {"model.plan": "", "model.onnx": ""}}
    use.record["verification"] = {"passed": False, "beats": 3, "error": 0.1, "agreement": 0.5}
    return use


@pytest.mark.parametrize(
    ("part", "change"),
    [
        (None, {"classes": []}),
        (None, {"classes": ["\ud800", "S", "V", "F"]}),
        ("split", {"fold": 2.0}),
        ("input", {"denoise_rule": [1]}),
    ],
)
def test_a_card_that_would_fail_later_is_refused_at_once(part, change):
    card = MODELS["hprnet"].card().to_dict()
    (card[part] if part else card).update(change)
    with pytest.raises(InputError, match="inside file is damaged"):
        Card.from_json(json.dumps(card), "file")


@pytest.mark.parametrize(
    "make",
    [
        lambda whole: with_byte(whole, b"PK\1\2", 6, 110),  # of a later zip
        lambda whole: with_byte(whole, b"PK\1\2", 8, 1),  # encrypted
        lambda whole: with_byte(whole, b"PK\1\2", 10, 99),  # an unknown codec
        lambda whole: with_byte(whole, b"PK\5\6", 19, 127),  # a member ahead of the file's start
        lambda whole: with_byte(rezipped(whole, compression=zipfile.ZIP_LZMA), b"x.npy", 14, 255),
        lambda whole: rezipped(whole, lambda member: member.replace(b"}", b"(", 1)),
        lambda whole: archive(x=WINDOWS["x"], y=np.zeros((6, 2), "f4,i4")),
        lambda whole: b"1" * 140_000 + b",1,N\n",
    ],
)
def test_windows_that_trip_up_a_library_are_refused(make, tmp_path):
    (tmp_path / "odd").write_bytes(make(archive(**WINDOWS)))
    with pytest.raises(InputError, match="odd"):
        read_windows(tmp_path / "odd")


def test_a_label_that_is_not_unicode_can_be_written(cli):
    labels = np.array(["a\ud800", "b"] * 20)
    Path("odd.npz").write_bytes(archive(x=np.random.default_rng(0).random((40, 1, 32)), y=labels))
    options = ("--model", "convnet", "--epochs", 0, "--data", "odd.npz", "--out", "m", "--json")
    assert cli("train", *options).json["card"]["classes"] == ["a?", "b"]


@pytest.mark.parametrize(
    "make",
    [
        lambda beats, logits: archive(beats=beats, logits=logits)[:-30],
        lambda beats, logits: archive(beats=beats.ravel(), logits=logits),
        lambda beats, logits: archive(beats=beats[1:], logits=logits),
        lambda beats, logits: archive(beats=beats[:0], logits=logits[:0]),
        lambda beats, logits: archive(beats=beats, logits=logits.astype("S8")),
    ],
)
def test_a_kits_reference_must_be_beats_with_their_logits(kit, make):
    with pytest.raises(InputError, match=r"reference\.npz is damaged"):
        kit(reference=make(**np.load(io.BytesIO(kit.reference))))


@pytest.mark.parametrize("change", [{"agreement": ""}, {"agreement": 10**400}, {"beats": [0]}])
def test_a_plans_verification_must_be_figures(kit, change):
    with pytest.raises(InputError, match=r"plan\.json is damaged"):
        kit(record=kit.record | {"verification": kit.record["verification"] | change})


def test_a_manifests_counts_must_fit_a_float(tmp_path):
    bundle = shutil.copytree(FIXTURES / "format-3/native", tmp_path / "bundle")
    manifest = json.loads((bundle / "manifest.json").read_text()) | {"multiply_adds": 10**400}
    (bundle / "manifest.json").write_text(json.dumps(manifest))
    with pytest.raises(InputError, match=r"manifest\.json is damaged"):
        leanbeat.load(bundle)


def assert_some_are_refused_and_none_crashes(use):
    accepted = 0
    for seed in SEEDS:
        with suppress(LeanbeatError):
            use(random.Random(seed))
            accepted += 1
    assert 0 < accepted < len(SEEDS)


def run(path):
    runner = leanbeat.load(path)
    assert len(runner(np.zeros((2, *runner.input_shape)))) == 2


def test_manifests(tmp_path):
    bundle = shutil.copytree(FIXTURES / "format-3/native", tmp_path / "bundle")
    manifest = json.loads((bundle / "manifest.json").read_text())

    def use(rng):
        (bundle / "manifest.json").write_text(json.dumps(altered(manifest, rng)))
        run(bundle)

    assert_some_are_refused_and_none_crashes(use)


@pytest.mark.parametrize("name", ["format-2/spp-net", "format-3/model", "format-3/traced"])
def test_checkpoints_and_their_cards(name, tmp_path):
    content = (FIXTURES / f"{name}.safetensors").read_bytes()
    end = 8 + int.from_bytes(content[:8], "little")
    header = json.loads(content[8:end])
    described = json.loads(header["__metadata__"]["leanbeat"])

    def use(rng):
        header["__metadata__"]["leanbeat"] = json.dumps(altered(described, rng))
        text = json.dumps(header).encode()
        (tmp_path / "odd").write_bytes(len(text).to_bytes(8, "little") + text + content[end:])
        run(tmp_path / "odd")

    assert_some_are_refused_and_none_crashes(use)


def test_kits(kit):
    assert_some_are_refused_and_none_crashes(lambda rng: kit(altered(kit.manifest, rng)))
    assert_some_are_refused_and_none_crashes(lambda rng: kit(record=altered(kit.record, rng)))


def test_merged_results(cli):
    merged, statuses = cli("bench", FIXTURES / "format-1/report.json", "--json").json, set()
    for seed in SEEDS:
        Path(f"{seed}.json").write_text(json.dumps(altered(merged, random.Random(seed))))
        statuses.add(cli("bench", f"{seed}.json").status)
    assert statuses == {0, 2}


@pytest.mark.parametrize("content", [archive(**WINDOWS), TABLE], ids=["archive", "table"])
def test_windows(content, tmp_path):
    def use(rng):
        (tmp_path / "odd").write_bytes(garbled(content, rng))
        found = read_windows(tmp_path / "odd")
        assert np.isfinite(found.inputs[0]).all() and len(found) > 0
        assert all(len(labels) == len(found) for labels in found.targets)

    assert_some_are_refused_and_none_crashes(use)
