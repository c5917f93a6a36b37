"""The one fit loop, for training and for fine-tuning under masks.

A network is trained on its logits, unless it has `heads(batch, records)` to give several `Head`s.
If it has `finish(train, seed, progress)`, that fits whatever gradients cannot, after the last step.
"""

from __future__ import annotations

if __name__ == "__main__":
    from leanbeat.cli.main import run_as

    run_as("train")

import contextlib
import copy
import itertools
import math
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor, nn

from leanbeat.base.errors import InputError, LeanbeatError
from leanbeat.base.progress import Progress, silent, tracked
from leanbeat.ecg.augment.oversample import oversample
from leanbeat.ecg.beats import Beats
from leanbeat.ecg.card import Card
from leanbeat.ecg.metrics.scores import FIGURES, quality
from leanbeat.train import descent, losses
from leanbeat.train.augment import augment
from leanbeat.train.checkpoint import Checkpoint, Masks
from leanbeat.train.device import choose_device, choose_dtype, fast_forward
from leanbeat.train.distributed import Distributed, WholeBatch
from leanbeat.train.models import hook
from leanbeat.train.recipes import TrainingRecipe
from leanbeat.train.resume import FitState, digest, read_state

MAX_GRADIENT_NORM = 1.0


@dataclass(frozen=True)
class OwnTraining:
    """What the user gives in place of a recipe's choices."""

    learning_rate: float | None = None
    loss: losses.OwnFunction | None = None
    metric: losses.OwnFunction | None = None  # only reported: it chooses nothing
    # The training windows once more, so that a Dataset's own augmentation varies with the epoch.
    draw_again: Callable[[Card], Beats] | None = field(default=None, repr=False)


@dataclass(frozen=True)
class Execution:
    """How one fit is carried out, whatever its recipe."""

    seed: int = 0
    device: str = "auto"
    precision: str = "auto"
    state_folder: Path | None = None  # where to keep what resuming needs
    save_every_s: float = 20.0
    progress: Progress = silent
    processes: Distributed = field(default_factory=Distributed)
    most_s: float = math.inf  # the fit ends after so long, wherever its schedule has got to
    own: OwnTraining = field(default_factory=OwnTraining)


class TeacherLogits(NamedTuple):
    """A teacher's logits."""

    train: np.ndarray
    validation: np.ndarray
    label_share: float = 0.0  # of the loss. At 0 the beats' own labels are not used at all.


class MaskSchedule(Protocol):
    """Gives the masks for the coming step. Its repr must spell out its settings."""

    def __call__(self, network: nn.Module, masks: Masks, step: int, steps: int) -> Masks: ...


def predict(
    network: nn.Module, windows: np.ndarray, progress: Progress = silent, task: str = "validating"
) -> np.ndarray:
    """Its outputs, as float32 rows."""
    device = next(itertools.chain(network.parameters(), network.buffers())).device
    batches = tracked(torch.from_numpy(windows).split(256), task, progress)
    network.eval()
    with torch.no_grad(), fast_forward(device, torch.float32):
        return torch.cat([network(batch.to(device)).cpu() for batch in batches]).numpy()


def as_teacher_logits(
    teacher: Card, train: np.ndarray, validation: np.ndarray, label_share: float
) -> TeacherLogits:
    """From a teacher's outputs."""
    first, second = (losses.as_logits(torch.from_numpy(o), teacher) for o in (train, validation))
    return TeacherLogits(first.numpy(), second.numpy(), label_share)


def ask(
    teacher: Checkpoint, train: Beats, validation: Beats, label_share: float, run: Execution
) -> TeacherLogits:
    """Labels that are simulated, or absent, get no share."""
    network = copy.deepcopy(teacher.network).to(choose_device(run.device))
    first, second = (
        predict(network, beats.windows, run.progress, "asking teacher")
        for beats in (train, validation)
    )
    return as_teacher_logits(teacher.card, first, second, label_share if train.labelled else 0.0)


@torch.no_grad()
def apply_masks(network: nn.Module, masks: Masks) -> None:
    for name, parameter in network.named_parameters():
        if name in masks:
            parameter.mul_(masks[name])


def fit(
    start: Checkpoint,
    train: Beats,
    validation: Beats,
    recipe: TrainingRecipe,
    run: Execution,
    schedule: MaskSchedule | None = None,
    teacher_logits: TeacherLogits | None = None,
    around: Callable[[], contextlib.AbstractContextManager[Any]] = contextlib.nullcontext,
) -> Checkpoint:
    """A fitted copy of `start`. Masked weights stay zero.

    Each training pass runs within `around()`.
    """
    device, card, processes = choose_device(run.device), start.card, run.processes
    run.progress("starting the fit", 0, 1)
    recipe = replace(recipe, learning_rate=run.own.learning_rate or recipe.learning_rate)
    network = copy.deepcopy(start.network).to(device)
    dtype = choose_dtype(run.precision, device, network)
    if recipe.oversampled and teacher_logits is None:
        run.progress("oversampling", 0, 1)
        count = recipe.oversample_to[card.split.protocol]
        train = oversample(train, recipe.oversampled, count, run.seed)
    taught = teacher_logits.train if teacher_logits else None
    label_share = teacher_logits.label_share if teacher_logits else 1.0
    if teacher_logits and not label_share:
        decide = card.output.of_logits().decide
        train = replace(train, labels=decide(teacher_logits.train))
        validation = replace(validation, labels=decide(teacher_logits.validation))
    elif not train.has_labels:
        raise InputError("these windows have no labels to learn from: give y as well as x")
    objective = losses.Objective(card, train, recipe, taught, label_share, run.own.loss)

    masks = {name: mask.to(device) for name, mask in start.masks.items()}
    scaler = torch.amp.GradScaler(device.type, enabled=dtype == torch.float16)
    state = FitState(network, masks, descent.optimizer(network, recipe), scaler)
    saved = None
    if run.state_folder is not None:
        settings = (card.settings, recipe, run.seed, run.precision, schedule, around, run.own.loss)
        arrays = (train.windows, train.labels, train.labels if taught is None else taught)
        inputs = [*network.state_dict().values(), *map(torch.from_numpy, arrays)]
        saved = run.state_folder / f"{digest((settings, label_share), inputs)}.state"
    state.restore(processes.from_leader(read_state(saved) if saved else None), device)

    batch_size = min(recipe.batch_size, len(train))
    mine, passes = processes.rows(batch_size), processes.parallel(_Heads(network))
    together = WholeBatch(mine, batch_size) if processes.size > 1 else contextlib.nullcontext()
    per_epoch = len(train) // batch_size
    steps = math.ceil(recipe.epochs * per_epoch) if any(True for _ in network.parameters()) else 0
    finish = hook(network, "finish")
    validate = _Validation(card, validation, run.own.metric if label_share else None)
    saved_at = began = time.monotonic()
    order = None
    while state.step < steps:
        epoch, turn = divmod(state.step, per_epoch)
        # Chance depends on the seed and the step alone, so a resumed fit draws the same.
        if order is None or turn == 0:
            if epoch and run.own.draw_again and taught is None:
                torch.manual_seed(run.seed + epoch)
                drawn = run.own.draw_again(card)
                train = drawn[np.resize(np.arange(len(drawn)), len(train))]
                objective = losses.Objective(card, train, recipe, own_loss=run.own.loss)
            order = _epoch_order(train, recipe, np.random.default_rng((run.seed, epoch)))
        torch.manual_seed(int(np.random.default_rng((run.seed, epoch, turn)).integers(2**62)))
        chosen = order[turn * batch_size : (turn + 1) * batch_size]
        if schedule is not None:
            state.masks = schedule(network, state.masks, state.step, steps)
            apply_masks(network, state.masks)

        batch, chosen = torch.from_numpy(train.windows[chosen]).to(device), chosen[mine]
        batch = augment(batch, recipe.changes, card.input) if recipe.augment else batch
        with fast_forward(device, dtype), together, around():
            heads = passes(batch[mine], train.records[chosen])
        loss = torch.stack([_loss(head, chosen, objective, processes) for head in heads]).sum()
        accuracies = [_merit(card, epoch) for epoch in state.history]
        rate = descent.learning_rate(recipe, state.step, steps, accuracies)
        _descend(state, loss, rate, processes)
        run.progress(f"fitting{_latest(state)}", state.step, steps)
        if time.monotonic() - began > run.most_s:
            steps = state.step

        if turn + 1 == per_epoch or state.step == steps:
            if finish is None:  # else its logits mean nothing yet
                validate(state, state.step / per_epoch, turn + 1, recipe.keep_best)
            state.loss_sum = 0.0
        if saved and (state.step == steps or time.monotonic() - saved_at >= run.save_every_s):
            state.save(saved)
            saved_at = time.monotonic()

    if state.best:
        network.load_state_dict(state.best)
    if finish is not None:
        finish(train, run.seed, run.progress)
        run.progress("validating", 0, 1)
        validate(state, state.step / per_epoch, None, keep_best=False)
    card = card.after(
        "fit",
        recipe=asdict(recipe),
        seed=run.seed,
        precision=str(dtype).removeprefix("torch."),
        data=train.source,
        beats=len(train),
        taught=teacher_logits is not None,
        validation=state.history,
        **card.new_records(train, validation),
    )
    card = replace(card, trained=True, demonstration=card.demonstration or train.simulated)
    return Checkpoint(network.cpu().eval(), card, {n: m.cpu() for n, m in state.masks.items()})


def _epoch_order(train: Beats, recipe: TrainingRecipe, chance: np.random.Generator) -> np.ndarray:
    """As many draws as windows. A window comes as often as its share says, give or take one."""
    order = chance.permutation(len(train))
    if not recipe.draw_power or train.labels.ndim > 1:
        return order
    shares = np.bincount(train.labels)[train.labels[order]] ** -recipe.draw_power
    marks = (np.arange(len(train)) + chance.random()) * shares.mean()
    drawn = np.searchsorted(shares.cumsum(), marks).clip(max=len(train) - 1)
    return chance.permutation(order[drawn])


class _Heads(nn.Module):
    """A training pass."""

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network

    def forward(self, batch: Tensor, records: np.ndarray) -> list[losses.Head]:
        if not self.network.training:
            self.network.train()
        if heads := hook(self.network, "heads"):
            return list(heads(batch, records))
        return [losses.Head(self.network(batch), 1.0, slice(None))]


def _loss(
    head: losses.Head, chosen: np.ndarray, objective: losses.Objective, processes: Distributed
) -> Tensor:
    """Its mean over the processes is the weighted mean over the whole batch."""
    terms = objective(head.logits, chosen[head.rows])
    return torch.stack([head.weight * total / processes.mean(own) for total, own in terms]).sum()


def _merit(card: Card, scores: dict[str, Any]) -> float:
    """What a recipe goes by, on validation beats. The papers' go by accuracy."""
    return float(scores["accuracy"]) if card.output.one_class else quality(scores)


def _in_brief(scores: dict[str, Any]) -> dict[str, Any]:
    brief = {key: scores[key] for key in (*FIGURES, "headline") if key in scores}
    if "outputs" in scores:
        brief["outputs"] = list(map(_in_brief, scores["outputs"]))
    return brief


@dataclass(frozen=True)
class _Validation:
    card: Card
    beats: Beats
    metric: losses.OwnFunction | None

    def __call__(self, state: FitState, epoch: float, steps: int | None, keep_best: bool) -> None:
        """`steps` is how many the summed loss covers."""
        output, rows = self.card.output, predict(state.network, self.beats.windows)
        scores = _in_brief(output.score(self.beats.labels, rows))
        if self.metric:
            scores["metric"] = losses.own_metric(self.metric, self.beats, rows)
        if keep_best and all(
            _merit(self.card, scores) >= _merit(self.card, e) for e in state.history
        ):
            state.best = {name: own.clone() for name, own in state.network.state_dict().items()}
        loss = steps and state.loss_sum / steps
        state.history.append({"epoch": round(epoch, 3), "loss": loss, **scores})


def _descend(state: FitState, loss: Tensor, learning_rate: float, processes: Distributed) -> None:
    whole = processes.mean(loss).item()
    if not math.isfinite(whole):
        raise LeanbeatError(
            f"the loss is not finite at step {state.step}: try --precision fp32, a lower "
            "--learning-rate or another --seed"
        )
    for group in state.optimizer.param_groups:
        group["lr"] = learning_rate
    state.optimizer.zero_grad()
    state.scaler.scale(processes.using_all(loss, state.network)).backward()
    state.scaler.unscale_(state.optimizer)
    nn.utils.clip_grad_norm_(state.network.parameters(), MAX_GRADIENT_NORM, foreach=True)
    state.scaler.step(state.optimizer)
    state.scaler.update()
    apply_masks(state.network, state.masks)
    state.step += 1
    state.loss_sum += whole


def _latest(state: FitState) -> str:
    if not state.history:
        return ""
    key = "metric" if "metric" in state.history[-1] else state.history[-1]["headline"]
    return f" (validation {FIGURES[key][0]} {state.history[-1][key]:.3f})"
