"""Trains beatnet and the QRS detector, and makes their figures.

Only `scores` touches DS2. Everything is chosen from `folds`.
"""

from __future__ import annotations

import shutil
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from leanbeat.console import progress
from leanbeat.deploy.artefact import CHECKPOINT
from leanbeat.deploy.native.bundle import MANIFEST, WEIGHTS
from leanbeat.ecg import front
from leanbeat.ecg.augment.vary import other_lead
from leanbeat.ecg.augment.wearers import with_copies
from leanbeat.ecg.datasets import mitdb
from leanbeat.ecg.metrics.scores import score
from leanbeat.ecg.records import read_record
from leanbeat.gateway.detector_training import as_c, fit_detector, gather_examples
from leanbeat.pipeline.data.source import Source
from leanbeat.train import recipes
from leanbeat.train.checkpoint import fresh
from leanbeat.train.ensemble import fit_taught
from leanbeat.train.fit import Execution, predict
from measure import shared
from measure.gateway_tables import tables
from measure.shared import leanbeat, store

SEEDS = (0, 1, 2)  # the first ships
# Of DS1. Each holds one of the four records with the most S beats, and one rich in V beats.
FOLDS = (
    (209, 106, 109, 112, 124, 230),
    (201, 208, 114, 115, 220),
    (207, 119, 122, 205, 223),
    (118, 203, 215, 101, 108, 116),
)


def detector() -> None:
    """The QRS detector's weights, into the front end's C."""
    paths = [mitdb.DATABASE.locate(None) / str(number) for number in mitdb.DS1]
    records = [read_record(path, mitdb.LEADS) for path in paths]
    sources = [(own, other_lead(path, own)) for path, own in zip(paths, records, strict=True)]
    weights = fit_detector(gather_examples(sources, (), progress).values())
    (front.SOURCES / "front_detector_weights.h").write_text(as_c(weights))


def folds() -> None:
    """The recipe, cross-validated over DS1."""
    model, data = recipes.MODELS["beatnet"], Source(None, may_simulate=False)
    card = model.card()
    beats, (task, paths) = (
        data.databases.beats(card.task, card.input, card.classes),
        data.record_paths(card),
    )
    beats = beats[np.isin(beats.records, mitdb.DS1)]
    varied, called = (
        with_copies(beats, task, paths, card.input, card.split, progress),
        -beats.labels,
    )
    for fold in FOLDS:
        held, train = np.isin(beats.records, fold), varied[~np.isin(varied.records, fold)]
        run = Execution(precision="fp32", progress=progress)
        fitted = fit_taught(
            fresh(card), train, train.spread(1000), model.recipe, run, model.teachers
        )
        called[held] = predict(fitted.network, beats.windows[held]).argmax(axis=1)
    store("gateway/folds", {"folds": FOLDS, **score(beats.labels, called, beats.classes)})


def _trained(out: str, *options: object) -> Iterator[Path]:
    leanbeat(
        "train", "--model", "beatnet", "--out", out, "--threads", 1, "--precision", "fp32", *options
    )
    yield Path(out, CHECKPOINT)
    leanbeat("export", out, "--to", "onnx", "--precision", "int8", "--out", f"{out}.int8.onnx")
    engine = ("--to", "native", "--kernels", "avx2")
    leanbeat("export", f"{out}.int8.onnx", *engine, "--out", f"{out}-int8")
    yield Path(f"{out}-int8")


def scores() -> None:
    """On DS2, from three seeds. The first goes into the package."""
    seeds = []
    for seed in SEEDS:
        checkpoint, bundle = _trained(f"beatnet-{seed}", "--seed", seed)
        reference, whole = (leanbeat("evaluate", bundle, *how) for how in ([], ["--end-to-end"]))
        seeds.append({"seed": seed, "reference": reference, "end_to_end": whole})
        if seed == SEEDS[0]:
            shutil.copyfile(checkpoint, recipes.WEIGHTS / "beatnet.safetensors")
            shutil.copyfile(f"beatnet-{seed}.int8.onnx", recipes.WEIGHTS / "beatnet.int8.onnx")
            (shipped := recipes.WEIGHTS / "beatnet-int8").mkdir(exist_ok=True)
            for name in (MANIFEST, WEIGHTS):
                shutil.copyfile(bundle / name, shipped / name)
    store("gateway/scores", {"seeds": seeds})


def intra() -> None:
    """Under the intra protocol."""
    checkpoint, bundle = _trained("beatnet-intra", "--protocol", "intra")
    store(
        "gateway/intra",
        {"fp32": leanbeat("evaluate", checkpoint), "int8": leanbeat("evaluate", bundle)},
    )


if __name__ == "__main__":
    shared.main([detector, folds, scores, intra], tables)
