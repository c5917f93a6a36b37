"""Trains the QRS detector and beatnet, and makes their figures. Run the parts in this order.

It needs svdb, nstdb and cinc2017 beside MIT-BIH. Only `ship` and `scores` touch DS2, and everything
is chosen from `folds`.
"""

from __future__ import annotations

import csv
import json
import shutil
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import softmax
from torch import nn

from leanbeat.base.progress import tracked
from leanbeat.console import progress
from leanbeat.deploy.artefact import CHECKPOINT
from leanbeat.deploy.native.bundle import MANIFEST, WEIGHTS
from leanbeat.ecg import front
from leanbeat.ecg.augment.vary import other_lead, qrs_size
from leanbeat.ecg.augment.wearers import with_copies
from leanbeat.ecg.beats import Beats, join
from leanbeat.ecg.datasets import mitdb, svdb
from leanbeat.ecg.datasets.cutting import labels_of
from leanbeat.ecg.datasets.tasks import TASKS
from leanbeat.ecg.metrics import ec57
from leanbeat.ecg.metrics.matching import WINDOW_S, pairs
from leanbeat.ecg.records import Record, read_record, read_recording
from leanbeat.gateway import chain
from leanbeat.gateway import run as gateway
from leanbeat.gateway.detector_training import as_c, fit_detector, gather_examples
from leanbeat.pipeline.data.source import Source
from leanbeat.train import recipes
from leanbeat.train.calibration import best_temperature, calibrated, calibration_error
from leanbeat.train.checkpoint import fresh
from leanbeat.train.fit import Execution, fit, predict
from measure import shared, splices
from measure.gateway_tables import tables
from measure.shared import leanbeat, store

FOLDS = 3
MODEL = recipes.MODELS["beatnet"]
CLASSES = np.array(MODEL.classes)
EXAMPLES = Path("detector-examples.npz")
RUN, INT8_ONNX, BUNDLE = Path("trained"), Path("beatnet.int8.onnx"), Path("beatnet-int8")


def _paths() -> dict[int, Path]:
    """Of the people that may be learnt from: DS1's, and svdb's."""
    folder = mitdb.DATABASE.locate(None)
    if not (more := svdb.records_beside(folder)):
        raise SystemExit(f"svdb is not beside {folder}")
    return {number: folder / str(number) for number in mitdb.DS1} | more


def _read(path: Path) -> Record:
    return read_record(path, (*mitdb.LEADS, *svdb.LEADS))


def detector() -> None:
    """The QRS detector's weights, into the front end's C."""
    sources = [(own := _read(path), other_lead(path, own)) for path in _paths().values()]
    noises = svdb.noise_beside(mitdb.DATABASE.locate(None))
    examples: dict[str, Any] = gather_examples(sources, list(noises.values()), progress)
    np.savez(EXAMPLES, **examples)
    source = as_c(fit_detector(examples.values()), list(examples))
    (front.SOURCES / "front_detector_weights.h").write_text(source)


def _found(
    network: nn.Module, weights: np.ndarray, signal: np.ndarray, fs_hz: float
) -> tuple[np.ndarray, np.ndarray]:
    """A chain of this network and this detector: its LABELLED events, and the beats' logits."""
    found = front.Front(fs_hz, MODEL.input, network=weights).whole(signal)
    events, logits = np.zeros(len(found.events), front.LABELLED), np.empty((0, len(CLASSES)))
    for name in ("kind", "sample", "end"):
        events[name] = found.events[name]
    if len(found.windows):
        logits = predict(network, found.windows)
        events["label"][events["kind"] == front.BEAT] = CLASSES[logits.argmax(axis=1)]
    return events, logits


def _events(network: nn.Module, weights: np.ndarray, signal: np.ndarray, fs: float) -> np.ndarray:
    return _found(network, weights, signal, fs)[0]


def _counts(record: Record, events: np.ndarray) -> np.ndarray:
    """Two tables: with escape beats as N, as the model learns them, and as S, as in bxb."""
    beats = events[events["kind"] == front.BEAT]
    return np.array([ec57.compare(record, beats["sample"], beats["label"], None, c) for c in "NS"])


def _gross(counts: list[np.ndarray]) -> dict[str, Any]:
    own, standard = np.sum(counts, axis=0)
    accuracy = ec57.strict_scores(own, MODEL.classes)["accuracy"]
    return {"records": len(counts), "accuracy": accuracy, **ec57.statistics(own)} | {
        "bxb": ec57.statistics(standard)
    }


def _matched(record: Record, events: np.ndarray, logits: np.ndarray) -> np.ndarray:
    """Rows of a beat's logits, and then its true class."""
    samples = events["sample"][events["kind"] == front.BEAT]
    ours, theirs = pairs(record.beat_samples, samples, WINDOW_S * record.fs_hz)
    labels = labels_of(record.beat_symbols[ours], TASKS[MODEL.task], MODEL.classes)
    return np.column_stack([logits[theirs], labels])[labels >= 0]


def _reliability(rows: np.ndarray) -> dict[str, Any]:
    """`further` is the temperature that would calibrate these logits better still."""
    logits, labels = rows[:, :-1], rows[:, -1].astype(int)
    called, confidences = logits.argmax(axis=1), softmax(logits, axis=1).max(axis=1)
    edges, bands = (0, 0.6, 0.8, 0.95, 1), []
    for low, high in pairwise(edges):
        inside = (confidences > low) & (confidences <= high)
        right = float((called == labels)[inside].mean())
        bands.append({"from": low, "to": high, "beats": int(inside.sum()), "right": right})
        bands[-1]["confidence"] = float(confidences[inside].mean())
    further = best_temperature(logits, labels)
    return {"error": calibration_error(logits, labels), "bands": bands, "further": further}


def _training_beats() -> Beats:
    """What `leanbeat train` fits to, and likewise of the records that it keeps to validate."""
    data, card = Source(None, may_simulate=False), MODEL.card()
    train, validation, _ = data.splits_to_fit(card)
    task, paths = data.record_paths(card)
    noises = list(svdb.noise_beside(mitdb.DATABASE.locate(None)).values())
    rest = with_copies(validation, task, paths, card.input, card.split, progress, None, noises)
    return join([train, rest])


def folds() -> None:
    """The detector and beatnet, cross-validated by record over DS1 and svdb, end to end."""
    records = {number: _read(path) for number, path in _paths().items()}
    beats, examples = _training_beats(), dict(np.load(EXAMPLES))
    # Each database is dealt out by its counts of S beats, which few people have many of.
    order = sorted(
        records, key=lambda n: (n in mitdb.DS1, -np.isin(records[n].beat_symbols, [*"AaJS"]).sum())
    )
    counts, matched, people = {}, [], []
    for fold in range(FOLDS):
        held = order[fold::FOLDS]
        weights = fit_detector(rows for name, rows in examples.items() if int(name) not in held)
        train = beats[~np.isin(beats.records, held)]
        run = Execution(precision="fp32", progress=progress)
        fitted = fit(fresh(MODEL.card()), train, train.spread(1000), MODEL.recipe, run)
        network = calibrated(fitted, MODEL.temperature).network
        for number in tracked(held, "scoring", progress):
            record = records[number]
            events, logits = _found(network, weights, record.signal_mv, record.fs_hz)
            counts[number] = _counts(record, events)
            matched.append(_matched(record, events, logits))
            people.append(splices.trials(record, partial(_events, network, weights)))
    new = [number for number in counts if number not in mitdb.DS1]
    groups = {"svdb": new, "svdb without 865": set(new) - {865}, "DS1": mitdb.DS1}
    report = {
        "folds": [sorted(order[fold::FOLDS]) for fold in range(FOLDS)],
        "gross": {name: _gross([counts[n] for n in own]) for name, own in groups.items()},
        "records": {number: ec57.statistics(counts[number][0]) for number in sorted(counts)},
        "reliability": _reliability(np.concatenate(matched)),
        "splices": people,
    }
    store("gateway/folds", report)


def ship() -> None:
    """Trains beatnet, exports it in int8, and puts both into the package."""
    leanbeat("train", "--model=beatnet", "--out", RUN, "--threads=1", "--precision=fp32")
    leanbeat("export", RUN, "--to=onnx", "--precision=int8", "--out", INT8_ONNX)
    leanbeat("export", INT8_ONNX, "--to=native", "--kernels=avx2", "--out", BUNDLE)
    shutil.copyfile(RUN / CHECKPOINT, recipes.WEIGHTS / "beatnet.safetensors")
    shutil.copyfile(INT8_ONNX, recipes.WEIGHTS / INT8_ONNX)
    shutil.copyfile(BUNDLE / WEIGHTS, recipes.WEIGHTS / BUNDLE / WEIGHTS)
    manifest = json.loads((BUNDLE / MANIFEST).read_text())
    del manifest["files"]  # the package has its own copy of the sources
    (recipes.WEIGHTS / BUNDLE / MANIFEST).write_text(json.dumps(manifest, indent=1) + "\n")


def _shipped() -> splices.Labeller:
    model = gateway.open_model("beatnet")
    runner, card = model.runner(), model.described()
    return lambda signal, fs_hz: chain.labelled_whole(runner, card, fs_hz, signal)


def _with_noise(record: Record, noise: np.ndarray) -> np.ndarray:
    """Throughout, at a tenth of the QRS's height."""
    size = qrs_size(record.signal_mv, record.fs_hz, record.beat_samples)
    return record.signal_mv + np.resize(noise / noise.std(), len(record.signal_mv)) * size / 10


def scores() -> None:
    """The chain as it ships, on DS2. Run it once, when all has been chosen."""
    label, folder = _shipped(), mitdb.DATABASE.locate(None)
    records = {number: _read(folder / str(number)) for number in mitdb.DS2}
    counts = {n: _counts(own, label(own.signal_mv, own.fs_hz)) for n, own in records.items()}
    gross = {
        "DS2": _gross(list(counts.values())),
        "DS2 without 232": _gross([own for number, own in counts.items() if number != 232]),
    }
    noises = svdb.noise_beside(folder, to_test=True)
    for name, title in (("ma1", "muscle"), ("em1", "electrode motion")):
        noisy = [(own, _with_noise(own, noises[name])) for own in records.values()]
        each = [_counts(own, label(signal, own.fs_hz)) for own, signal in noisy]
        gross[f"DS2 with {title} noise"] = _gross(each)
    report = {
        "gross": gross,
        "records": {number: ec57.statistics(own[0]) for number, own in counts.items()},
        "splices": [splices.trials(record, label) for record in records.values()],
    }
    store("gateway/scores", report)


def strips() -> None:
    """How many normal hand-held strips of CinC 2017 get a V from the chain as it ships."""
    label, folder = _shipped(), mitdb.DATABASE.locate(None).parent / "cinc2017"
    with (folder / "REFERENCE-v3.csv").open() as file:
        # Those whose number leaves 1 were looked at while the recipe was chosen.
        names = [n for n, rhythm in csv.reader(file) if rhythm == "N" and int(n[1:]) % 4 == 3]
    with_v = unreadable = samples = 0
    for name in tracked(names, "labelling strips", progress):
        strip = read_recording(folder / name, ("ECG",))
        events = label(strip.signals_mv[0], strip.fs_hz)
        with_v += bool((events["label"] == "V").any())
        unreadable += int((events["end"] - events["sample"]).sum())
        samples += strip.signals_mv.shape[1]
    report = {"strips": len(names), "with_v": with_v, "unreadable": unreadable / samples}
    store("gateway/strips", report)


if __name__ == "__main__":
    shared.main([detector, folds, ship, scores, strips], tables)
