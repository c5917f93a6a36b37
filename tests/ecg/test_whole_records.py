"""CinC 2017 and PTB-XL in their own layouts, on files made from the simulator."""

import codecs
import hashlib
import io
import shutil
import threading
import zipfile
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch
import wfdb

import leanbeat
from leanbeat.base.errors import InputError
from leanbeat.base.progress import silent
from leanbeat.compress.prune import prune_once
from leanbeat.compress.settings import Pruning
from leanbeat.deploy.artefact import resolve
from leanbeat.ecg.datasets import challenge, cinc2017, ptbxl
from leanbeat.ecg.records import UNKNOWN, Person, Recording
from leanbeat.ecg.simulate import FS_HZ, simulate_record
from leanbeat.ecg.windows import record_features
from leanbeat.ecg.windows.strips import cut_strip
from leanbeat.pipeline.data.source import Source
from leanbeat.train.checkpoint import load_checkpoint
from leanbeat.train.recipes import MODELS

COUNT = 48
RECIPE = Source(None, may_simulate=False).databases.for_task(MODELS["mrr"].card(), "cinc2017").input
TINY = "--model mrr --task cinc2017 --width 0.04 --set folds=1 --set channels=resnet --set rounds=3"


def signal_at(number, fs_hz, seconds):
    samples = simulate_record(number, 2 * seconds + 5).signal_mv
    return np.interp(np.arange(seconds * fs_hz) * FS_HZ / fs_hz, np.arange(len(samples)), samples)


@pytest.fixture(scope="module")
def cinc(tmp_path_factory):
    """The labels name more records than there are."""
    folder = tmp_path_factory.mktemp("cinc")
    for number in range(1, COUNT + 1):
        name, counts = f"A{number:05}", np.int16(1000 * signal_at(number, 300, 9 + number % 4))
        scipy.io.savemat(folder / f"{name}.mat", {"val": counts[None]}, format="4")
        (folder / f"{name}.hea").write_text(
            f"{name} 1 300 {len(counts)} 05:05:15 1/05/2000 \n"
            f"{name}.mat 16+24 1000/mV 16 0 {counts[0]} 0 0 ECG \n"
        )
    lines = (f"A{n:05},{cinc2017.CLASSES[n % 4]}\n" for n in range(1, 2 * COUNT))
    (folder / cinc2017.REFERENCE).write_text("".join(lines))
    return folder


def part_of(folder, out, pattern):
    out.mkdir(parents=True)
    for path in (*folder.glob(pattern), folder / cinc2017.REFERENCE):
        shutil.copy(path, out)
    return out


@pytest.mark.parametrize(
    "resave",
    [
        lambda text: text.lower().encode("utf-16"),
        lambda text: ("sep=,\n" + "".join(f",{x[7:]},{x[:6]}\n" for x in text.split())).encode(),
        lambda text: codecs.BOM_UTF8 + text.replace("\n", "\r\n\r\n").encode(),
        lambda text: ("record;label\r" + text.replace(",", ";").replace("\n", "\r")).encode(),
        lambda text: "".join(f'"A00/{x[:6]}"\t {x[7:]}\n' for x in text.split()).encode(),
    ],
)
def test_the_labels_are_read_however_they_were_saved(cinc, tmp_path, resave):
    (tmp_path / cinc2017.REFERENCE).write_bytes(resave((cinc / cinc2017.REFERENCE).read_text()))
    found = cinc2017.labels(tmp_path)
    assert found == cinc2017.labels(cinc) and (found["A00001"], found["A00003"]) == ("A", "~")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "has no REFERENCE-v3.csv"),
        ("", "is empty"),
        ("A00001,N\nA00002", "line 2 .* is not a record's name"),
        ("A00001,N\nA00001,O", "line 2 .* a second label"),
        ("A00002,N", "no label for .*A00001"),
    ],
)
def test_wrong_labels_are_named(cinc, tmp_path, text, message):
    folder = part_of(cinc, tmp_path / "part", "A00001.*")
    (folder / cinc2017.REFERENCE).unlink()
    if text is not None:
        (folder / cinc2017.REFERENCE).write_text(text)
    with pytest.raises(InputError, match=message):
        cinc2017.COLLECTION.listing(folder)


def test_the_set_is_downloaded_once_and_unpacked(cinc, tmp_path, monkeypatch):
    served, packed = tmp_path / "site/challenge-2017/1.0.0", io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for path in cinc.glob("A*"):
            archive.write(path, f"training2017/{path.name}")
    part_of(cinc, served, "none")
    (served / "training2017.zip").write_bytes(packed.getvalue())
    sums = [f"{hashlib.sha256(p.read_bytes()).hexdigest()} {p.name}\n" for p in served.iterdir()]
    (served / "SHA256SUMS.txt").write_text("".join(sums))
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path / "site")
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as httpd:
        threading.Thread(target=httpd.serve_forever, daemon=True).start()
        monkeypatch.setenv("LEANBEAT_MIRROR", f"http://127.0.0.1:{httpd.server_port}")
        monkeypatch.setenv("LEANBEAT_CACHE", str(tmp_path / "cache"))
        folder = cinc2017.COLLECTION.locate(None, silent)
        httpd.shutdown()
    assert cinc2017.COLLECTION.fingerprint(folder) == cinc2017.COLLECTION.fingerprint(cinc)
    assert cinc2017.COLLECTION.locate(None, silent) == folder  # with the server gone


def test_a_records_window_does_not_depend_on_its_gain_or_its_sign():
    samples = signal_at(3, 300, 20)
    first, second = (
        cut_strip(Recording(("ECG",), 300, gain * samples[None]), 0, RECIPE) for gain in (1, -2)
    )
    np.testing.assert_allclose(first[0], second[0], atol=1e-4)
    np.testing.assert_array_equal(first[0, :2000], first[0, 2000:4000])
    peaks_s = simulate_record(3, 45).beat_samples / FS_HZ
    assert first[1, 3] == pytest.approx(np.diff(peaks_s[peaks_s < 19.8]).mean(), rel=0.03)
    assert not first[1, record_features.COUNT :].any()


@pytest.mark.parametrize("samples", [np.zeros(3000), np.random.default_rng(0).normal(size=1500)])
def test_a_record_without_beats_has_finite_features(samples):
    assert np.isfinite(cut_strip(Recording(("ECG",), 300, samples[None]), 0, RECIPE)).all()


@pytest.mark.slow
def test_a_model_is_scored_on_every_record_that_it_has_not_learnt_from(cli, cinc, tmp_path):
    half = part_of(cinc, tmp_path / "half/training2017", "A000[0-3]*").parent
    trained = cli(
        "train", *TINY.split(), "--epochs", 1, "--out", "m", "--data", half, "--json"
    ).json
    learnt = resolve("m").described().records_of("cinc2017")
    assert len(learnt) + trained["beats"] == 39
    scores = cli("evaluate", "m", "--data", cinc, "--json").json
    assert scores["beats"] == COUNT - len(learnt)
    each = [own["f1"] for name, own in scores["per_class"].items() if name != "~"]
    assert scores["challenge_f1"] == pytest.approx(np.mean([f for f in each if f is not None]))
    seen = part_of(cinc, tmp_path / "seen", f"{min(learnt)}.*")
    assert "learnt from all 1 of these" in cli("evaluate", "m", "--data", seen).err

    report = cli("distill", "m", "--epochs", 1, "--data", half, "--json").json
    assert report["card"]["architecture"] == "stripnet" and "native" in report["files"]
    assert resolve("runs/distilled/native").described().records_of("cinc2017") == learnt


@pytest.mark.parametrize(
    "pattern", ["unstructured", "block", "2:4", pytest.param("channel", marks=pytest.mark.slow)]
)
def test_an_ensemble_with_trees_over_its_networks_is_pruned_by_every_pattern(pattern):
    start = load_checkpoint(Path(__file__).parents[1] / "fixtures/format-2/mrr.safetensors")
    pruned = prune_once(start, Pruning(0.5, pattern=pattern, round_to=1))
    before, after = (
        sum(int(p.count_nonzero()) for p in own.network.parameters()) for own in (start, pruned)
    )
    assert after < (1 if pattern == "2:4" else 0.9) * before  # few widths are a multiple of 4
    assert pruned.network(torch.randn(2, *start.card.input.shape)).isfinite().all()


def test_the_shipped_model_labels_a_recording_in_any_format(cli, cinc):
    np.savetxt("strip.csv", wfdb.rdrecord(cinc / "A00004").p_signal, "%.3f")
    [first], [second] = (
        cli("classify", *words, "--model", "mrr", "--json").json["strips"]
        for words in ([cinc / "A00004.hea"], ["strip.csv", "--fs", 300])
    )
    assert len(first["labels"]) == 1 and second["labels"] == pytest.approx(
        first["labels"], abs=1e-3
    )
    np.savetxt("short.csv", np.sin(np.arange(900)))
    assert "give 5 s or more" in cli("classify", "short.csv", "--fs", 300, "--model", "mrr").err


def test_the_shipped_model_finds_fibrillation_in_real_records(real_data, tmp_path):
    folder, model = real_data.parent / "cinc2017", resolve("mrr")
    if not folder.is_dir():
        pytest.skip("needs CinC 2017 in cinc2017/, beside mitdb/")
    learnt, right = model.described().records_of("cinc2017"), []
    records = [
        r for r in cinc2017.COLLECTION.listing(folder).records if r.files[0].stem not in learnt
    ]
    for label in "NA":
        own = [record.files[0] for record in records if record.labels == (label,)][:15]
        read = (cinc2017.COLLECTION.read(path, RECIPE.leads, False) for path in own)
        logits = leanbeat.load("mrr")(np.stack([cut_strip(one, 0, RECIPE) for one in read]))
        right.append(np.mean(logits.argmax(axis=1) == cinc2017.CLASSES.index(label)))
    assert min(right) > 0.6


@pytest.fixture(scope="module")
def ptb(tmp_path_factory):
    """Two records a patient. The table lists two more than there are."""
    folder = tmp_path_factory.mktemp("home") / "ptb-xl-a-large-publicly-available-1.0.3"
    (folder / "records100/00000").mkdir(parents=True)
    rows = ["ecg_id,patient_id,age,sex,report,scp_codes,strat_fold,filename_lr,filename_hr"]
    for number in range(22):
        name, age = f"records100/00000/{number:05}_lr", {0: "300.0", 1: ""}.get(number, "56.0")
        codes = "{'NORM': 100.0, 'SR': 0.0}" if number % 2 else "{'AFIB': 0.0}"
        person = f"{100 + number // 2}.0,{age},{number % 2}"
        rows.append(f'{number},{person},"a, b\nc","{codes}",{1 + number // 2 % 10},{name},none')
        if number < 20:
            wfdb.wrsamp(
                Path(name).name,
                100,
                ["mV"] * 12,
                [lead.upper() for lead in challenge.LEADS],
                np.outer(signal_at(number, 100, 10), np.ones(12)),
                fmt=["16"] * 12,
                write_dir=str(folder / "records100/00000"),
            )
    (folder / ptbxl.TABLE).write_text("\n".join(rows))
    return folder


def test_ptb_xl_is_split_by_its_own_folds(ptb):
    classes, (first, second, *_) = ptbxl.COLLECTION.listing(ptb)
    assert classes == ("AFIB", "NORM", "SR") and second.labels == ("NORM", "SR")
    assert (first.person, second.person) == (Person(90, 1), Person(UNKNOWN, 0))
    source = Source(ptb.parent, may_simulate=False)
    train, validation, test = source.splits(
        source.databases.for_task(MODELS["mrr"].card(), "ptbxl")
    )
    assert (test.records.tolist(), validation.records.tolist()) == ([109, 109], [108, 108])
    assert train.windows.shape == (16, 13, 1000)


def test_a_table_of_ptb_xl_that_is_cut_short_is_named(ptb, tmp_path):
    folder = shutil.copytree(ptb, tmp_path / "copy")
    (folder / ptbxl.TABLE).write_text((ptb / ptbxl.TABLE).read_text()[:-60])
    with pytest.raises(InputError, match=r"line 45 .* is damaged or cut short"):
        ptbxl.COLLECTION.listing(folder)
