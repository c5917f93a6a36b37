"""Multi-level L1 magnitude pruning, after Huang et al. (2026), on any of three schedules."""

from __future__ import annotations

if __name__ == "__main__":
    from leanbeat.cli import run_as

    run_as("prune")

import copy
from dataclasses import asdict, dataclass, replace

from torch import nn

from compress.masks import magnitude_masks, prunable
from compress.settings import Pruning
from ecg.beats import Beats
from train.checkpoint import Checkpoint, Masks, fresh
from train.fit import Run, apply_masks, fit
from train.recipes import Recipe

RAMP = 0.35  # the share of fine-tuning over which gradual pruning reaches its ratio
UPDATES = 50  # of the masks, during the ramp


@dataclass(frozen=True)
class Gradual:
    """Prunes quickly while there is much to spare, then slowly: the ratio follows a cubic."""

    names: tuple[str, ...]
    ratio: float
    scope: str

    def __call__(self, network: nn.Module, masks: Masks, step: int, steps: int) -> Masks:
        last = int(RAMP * steps)
        if step > last or (last - step) % max(1, last // UPDATES):
            return masks
        ratio = self.ratio * (1 - (1 - (step + 1) / (last + 1)) ** 3)
        return magnitude_masks(network, self.names, ratio, self.scope, masks)


def prune_once(start: Checkpoint, pruning: Pruning) -> Checkpoint:
    """A copy of `start`, pruned in one shot and not fine-tuned."""
    names = prunable(start, pruning.groups)
    masks = magnitude_masks(start.network, names, pruning.ratio, pruning.scope, start.masks)
    network = copy.deepcopy(start.network)
    apply_masks(network, masks)
    done = replace(pruning, schedule="one-shot") if pruning.schedule == "gradual" else pruning
    return Checkpoint(network, start.card.after("prune", **asdict(done)), masks)


def prune_and_fit(
    start: Checkpoint, pruning: Pruning, train: Beats, validation: Beats, recipe: Recipe, run: Run
) -> Checkpoint:
    """A pruned and fitted copy of `start`. On simulated beats, `start` itself is the teacher."""
    teacher = start.network if train.simulated and start.card.trained else None
    schedule = None
    if pruning.schedule == "gradual":
        schedule = Gradual(prunable(start, pruning.groups), pruning.ratio, pruning.scope)
        start = replace(start, card=start.card.after("prune", **asdict(pruning)))
    elif pruning.schedule == "one-shot":
        start = prune_once(start, pruning)
    else:
        card = replace(start.card, trained=False, demonstration=False, steps=())
        start = prune_once(fresh(card, run.seed), pruning)
    return fit(start, train, validation, recipe, run, schedule, teacher)
