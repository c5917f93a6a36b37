"""The pictures of HPRNet's study."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from leanbeat.bench import plots
from leanbeat.bench.gradcam import grad_cam
from leanbeat.compress.pruning.prunable import prunable
from leanbeat.console import progress
from leanbeat.papers.lab import Lab, Outcome
from leanbeat.train.fit import predict

# The true and the given class of the beats that the paper shows.
_EXAMPLES = (("N", "N"), ("V", "V"), ("S", "N"), ("F", "N"), ("F", "V"))
_SEARCHED = 200  # test beats of each class


def _explained(lab: Lab, outcome: Outcome) -> list[plots.Explained]:
    """The first beat of each kind. A kind of mistake that the model does not make is left out."""
    test, network = lab.splits(outcome.trial).test, outcome.model.checkpoint.network
    layers, found = list(network.get_submodule("layers").children()), []
    for truth, given in _EXAMPLES:
        label = test.classes.index(given)
        windows = test.having(test.classes.index(truth)).spread(_SEARCHED).windows
        for window in windows[predict(network, windows).argmax(axis=1) == label][:1]:
            maps = grad_cam(network, layers, window, label)
            found.append(plots.Explained(f"{truth}, called {given}", window[0], maps))
    return found


def _weights(outcome: Outcome) -> np.ndarray:
    model = outcome.model.checkpoint
    tensors = map(model.network.get_parameter, prunable(model, ("network", "block")))
    return np.concatenate([tensor.detach().numpy().ravel() for tensor in tensors])


def draw(lab: Lab, dense: Outcome, folds: Sequence[Outcome]) -> None:
    """`dense` is the first of the pruned `folds`, without the pruning."""
    progress("drawing", 0, 1)
    first = folds[0]
    matrices = {f"fold {o.scores['fold']}": np.array(o.scores["confusion"]) for o in folds}
    matrices["all folds"] = np.sum(list(matrices.values()), axis=0)
    plots.confusions(matrices, first.scores["classes"], lab.staging / "confusion.png")
    weights = {"before pruning": _weights(dense), "after pruning": _weights(first)}
    plots.histograms(weights, lab.staging / "weights.png")
    plots.attention(
        _explained(lab, first), first.trial.card.input.fs_hz, lab.staging / "grad-cam.png"
    )
    progress("drawing", 1, 1)
