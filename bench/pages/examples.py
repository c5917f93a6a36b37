"""The beats that a report draws: one of each class with its Grad-CAM, and those that changed."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from leanbeat.bench.changes import label_text
from leanbeat.ecg.beats import Beats
from leanbeat.ecg.metrics.scores import decide
from leanbeat.ecg.windows.cut import InputRecipe
from leanbeat.ecg.windows.ragged import lengths

if TYPE_CHECKING:
    from torch import nn

_MOST_CLASSES = 8


def _window(beats: Beats, index: int) -> np.ndarray:
    one = beats.windows[index][None]
    return np.array(one[0, :, : lengths(one)[0]])


def _example(beats: Beats, index: int, recipe: InputRecipe) -> dict[str, Any]:
    """Only the first lead is drawn, in thousandths of its height."""
    signal = _window(beats, index)[0]
    levels = np.rint(1000 * (signal - signal.min()) / (np.ptp(signal) or 1)).astype(int)
    fs_hz = None if recipe.cut in ("given", "resampled") else recipe.fs_hz
    peak = recipe.before if recipe.cut == "peak" or recipe.by_wearer else None
    place = f"record {beats.records[index]}, sample {beats.samples[index]:,}"
    return {
        "truth": label_text(beats.labels[index], beats.classes),
        "place": "simulated" if beats.simulated else "" if recipe.cut == "given" else place,
        "plot": {"kind": "beat", "signal": levels.tolist(), "fs_hz": fs_hz, "peak": peak},
    }


def changed_beats(test: Beats, recipe: InputRecipe, changed: dict[str, Any]) -> list[Any]:
    """`changed` is what `bench.changes` found in these same beats."""
    return [own | _example(test, own["index"], recipe) for own in changed["examples"]]


def explained_beats(test: Beats, recipe: InputRecipe, network: nn.Module) -> tuple[str, list[Any]]:
    """The layer's name, and the middle beat of each class. No beats where no gradient passes."""
    import torch

    from leanbeat.bench.gradcam import grad_cam, telling_layer

    present = [label for label, count in enumerate(test.counts().values()) if count]
    name, found = None, []
    for label in present[:_MOST_CLASSES]:
        places = np.flatnonzero(test.labels[:, label] if test.multi_label else test.labels == label)
        index = int(places[len(places) // 2])
        window, example = _window(test, index), _example(test, index, recipe)
        try:
            with torch.enable_grad():
                if not (name := name or telling_layer(network, window, recipe.signals)):
                    break
                logits = network(torch.from_numpy(window)[None]).detach().numpy()
                called = decide(logits, test.multi_label)[0]
                sought = label if test.multi_label else int(called)
                [heat] = grad_cam(network, [network.get_submodule(name)], window, sought)
        except RuntimeError:  # the layer does not reach the logits, or autograd cannot follow
            return "", []
        example["plot"]["heat"] = np.rint(100 * np.nan_to_num(heat)).astype(int).tolist()
        answers = {"called": label_text(called, test.classes), "sought": test.classes[sought]}
        found.append(example | answers)
    return name or "", found
