"""Multi-level magnitude pruning, after Huang et al. (2026), in any pattern and on any schedule."""

from __future__ import annotations

if __name__ == "__main__":
    from leanbeat.cli.main import run_as

    run_as("prune")

import copy
import math
from dataclasses import asdict, dataclass, field, replace

import torch
from torch import nn

from leanbeat.base.errors import InputError
from leanbeat.compress.pruning.masks import magnitude_masks
from leanbeat.compress.pruning.prunable import weights_to_prune
from leanbeat.compress.pruning.sensitivity import harms
from leanbeat.compress.settings import Pruning
from leanbeat.ecg.beats import Beats
from leanbeat.ecg.card import Card
from leanbeat.train.checkpoint import Checkpoint, Masks, fresh
from leanbeat.train.fit import Execution, TeacherLogits, apply_masks, ask, fit
from leanbeat.train.recipes import TrainingRecipe

RAMP = 0.35  # the share of fine-tuning over which gradual pruning reaches its ratio
UPDATES = 50  # of the masks, during the ramp


@dataclass(frozen=True)
class Plan:
    """A pruning, settled for one network."""

    names: tuple[str, ...]
    pruning: Pruning
    gains: tuple[float, ...] = field(repr=False)

    def masks(self, network: nn.Module, earlier: Masks, share: float = 1.0) -> Masks:
        """At that share of the ratio."""
        pruning = replace(self.pruning, ratio=self.pruning.ratio * share)
        return magnitude_masks(network, self.names, pruning, earlier, self.gains)

    def __call__(self, network: nn.Module, masks: Masks, step: int, steps: int) -> Masks:
        """Prunes quickly while there is much to spare, then slowly: the ratio follows a cubic."""
        last = int(RAMP * steps)
        if step > last or (last - step) % max(1, last // UPDATES):
            return masks
        return self.masks(network, masks, 1 - (1 - (step + 1) / (last + 1)) ** 3)


def _gains(
    start: Checkpoint, names: tuple[str, ...], pruning: Pruning, train: Beats, run: Execution
) -> tuple[float, ...]:
    """Each layer is pruned alone, and its harm is taken to grow with the squares that it loses.

    The least harm in all then comes of one ranking, with each layer's magnitudes scaled by the
    root of its harm for each lost square.
    """
    alone = replace(pruning, scope="layer")
    cuts = [magnitude_masks(start.network, [name], alone, {}) for name in names]
    lost = [
        float(start.network.get_parameter(name).detach()[~cut[name]].square().sum())
        for name, cut in zip(names, cuts, strict=True)
    ]
    found = harms(start, cuts, train, run.progress)
    return tuple(math.sqrt(harm / max(own, 1e-12)) for harm, own in zip(found, lost, strict=True))


def _plan(
    start: Checkpoint, pruning: Pruning, train: Beats | None, run: Execution
) -> tuple[Plan, Card]:
    names, left = weights_to_prune(start, pruning)
    if not names:
        reason = "".join(f" ({name}: {why})" for name, why in list(left.items())[:1])
        raise InputError(f"no layer can be pruned so{reason}: use another --pattern or --level")
    gains: tuple[float, ...] = ()
    if pruning.scope == "sensitivity" and pruning.pattern != "2:4":
        assert train is not None
        gains = run.processes.from_leader(_gains(start, names, pruning, train, run))
    return Plan(names, pruning, gains), start.card.after("prune", **asdict(pruning), left=left)


def prune_once(
    start: Checkpoint, pruning: Pruning, train: Beats | None = None, run: Execution | None = None
) -> Checkpoint:
    """A copy of `start`, pruned in one shot and not fine-tuned. A scan runs on `train`."""
    run = run or Execution()
    pruning = replace(pruning, schedule="one-shot") if pruning.schedule == "gradual" else pruning
    if pruning.pattern == "channel":
        from leanbeat.compress.pruning.channels import prune_channels

        return prune_channels(start, pruning, train, run.progress)
    plan, card = _plan(start, pruning, train, run)
    network, masks = copy.deepcopy(start.network), plan.masks(start.network, start.masks)
    apply_masks(network, masks)
    return Checkpoint(network, card, masks)


def _afresh(start: Checkpoint, seed: int) -> Checkpoint:
    card = replace(start.card, trained=False, demonstration=False, steps=())
    if not card.foreign:
        return fresh(card, seed)
    network = copy.deepcopy(start.network)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        for layer in network.modules():
            getattr(layer, "reset_parameters", bool)()
    return Checkpoint(network, card)


def prune_and_fit(
    start: Checkpoint,
    pruning: Pruning,
    train: Beats,
    validation: Beats,
    recipe: TrainingRecipe,
    run: Execution,
    teacher_logits: TeacherLogits | None = None,
) -> Checkpoint:
    """A pruned and fitted copy of `start`. With no real labels, `start` is the teacher."""
    if teacher_logits is None and not train.labelled and start.card.trained:
        teacher_logits = ask(start, train, validation, 0, run)
    plan = None
    if pruning.schedule == "before-training":
        start = prune_once(_afresh(start, run.seed), pruning, train, run)
    elif pruning.schedule == "gradual" and pruning.pattern in ("unstructured", "block"):
        plan, card = _plan(start, pruning, train, run)
        start = replace(start, card=card)
    else:
        start = prune_once(start, pruning, train, run)
    return fit(start, train, validation, recipe, run, plan, teacher_logits)
