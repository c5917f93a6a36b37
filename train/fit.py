"""The one fit loop, for training and for fine-tuning under masks.

A network is trained on its logits, unless it has `heads(batch, records)` to give several `Head`s.
If it has `finish(train, seed, progress)`, that fits whatever gradients cannot, after the last step.
"""

from __future__ import annotations

if __name__ == "__main__":
    from leanbeat.cli import run_as

    run_as("train")

import copy
import itertools
import math
import time
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Protocol

import numpy as np
import torch
from torch import Tensor, nn

from ecg.beats import Beats
from ecg.errors import LeanbeatError
from ecg.oversample import oversample
from ecg.progress import Progress, silent, tracked
from ecg.scores import decide, score
from train import descent, losses
from train.augment import augment
from train.checkpoint import Checkpoint, Masks
from train.device import choose_device, choose_dtype, fast_forward
from train.recipes import Recipe
from train.resume import FitState, digest

MAX_GRADIENT_NORM = 1.0


@dataclass(frozen=True)
class Run:
    """How one fit is carried out, whatever its recipe."""

    seed: int = 0
    device: str = "auto"
    precision: str = "auto"
    state_folder: Path | None = None  # where to keep what resuming needs
    save_every_s: float = 20.0
    progress: Progress = silent


class MaskSchedule(Protocol):
    """Gives the masks for the coming step. Its repr must spell out its settings."""

    def __call__(self, network: nn.Module, masks: Masks, step: int, steps: int) -> Masks: ...


def predict(
    network: nn.Module, windows: np.ndarray, progress: Progress = silent, task: str = "validating"
) -> np.ndarray:
    """float32 logits."""
    device = next(itertools.chain(network.parameters(), network.buffers())).device
    batches = tracked(torch.from_numpy(windows).split(256), task, progress)
    network.eval()
    with torch.no_grad(), fast_forward(device, torch.float32):
        return torch.cat([network(batch.to(device)).cpu() for batch in batches]).numpy()


@torch.no_grad()
def apply_masks(network: nn.Module, masks: Masks) -> None:
    for name, parameter in network.named_parameters():
        if name in masks:
            parameter.mul_(masks[name])


def fit(
    start: Checkpoint,
    train: Beats,
    validation: Beats,
    recipe: Recipe,
    run: Run,
    schedule: MaskSchedule | None = None,
    teacher: nn.Module | None = None,
) -> Checkpoint:
    """A fitted copy of `start`. Masked weights stay zero.

    With a `teacher`, the network learns its logits, and the beats' labels are not used.
    """
    device, card = choose_device(run.device), start.card
    network = copy.deepcopy(start.network).to(device)
    dtype = choose_dtype(run.precision, device, network)
    if recipe.oversampled and teacher is None:
        run.progress("oversampling", 0, 1)
        count = recipe.oversample_to[card.split.protocol]
        train = oversample(train, recipe.oversampled, count, run.seed)
    windows, targets = torch.from_numpy(train.windows), torch.from_numpy(train.labels)
    weights = losses.class_weights(train, recipe).to(device)
    if teacher is not None:
        targets = torch.from_numpy(predict(teacher, train.windows, run.progress, "asking teacher"))
        train = replace(train, labels=decide(targets.numpy(), train.multi_label))
        validation = replace(validation, labels=_labels(teacher, validation))

    masks = {name: mask.to(device) for name, mask in start.masks.items()}
    scaler = torch.amp.GradScaler(device.type, enabled=dtype == torch.float16)
    state = FitState(network, masks, descent.optimizer(network, recipe), scaler)
    saved = None
    if run.state_folder is not None:
        settings = (card.settings, recipe, run.seed, run.precision, schedule, teacher is None)
        inputs = [*network.state_dict().values(), windows, torch.from_numpy(train.labels)]
        saved = run.state_folder / f"{digest(settings, inputs)}.state"
        state.restore(saved, device)

    batch_size = min(recipe.batch_size, len(train))
    per_epoch = len(train) // batch_size
    steps = math.ceil(recipe.epochs * per_epoch) if any(True for _ in network.parameters()) else 0
    finish = getattr(network, "finish", None)
    saved_at, order = time.monotonic(), None
    while state.step < steps:
        epoch, turn = divmod(state.step, per_epoch)
        # Chance depends on the seed and the step alone, so a resumed fit draws the same.
        if order is None or turn == 0:
            order = np.random.default_rng((run.seed, epoch)).permutation(len(train))
        torch.manual_seed(int(np.random.default_rng((run.seed, epoch, turn)).integers(2**62)))
        chosen = order[turn * batch_size : (turn + 1) * batch_size]
        if schedule is not None:
            state.masks = schedule(network, state.masks, state.step, steps)
            apply_masks(network, state.masks)

        batch, wanted = windows[chosen].to(device), targets[chosen].to(device)
        batch = augment(batch, recipe.changes, card.input) if recipe.augment else batch
        with fast_forward(device, dtype):
            heads = _heads(network, batch, train.records[chosen])
        each = [
            share * losses.loss(recipe.loss, out.float(), wanted[rows], weights, train.multi_label)
            for out, share, rows in heads
        ]
        accuracies = [epoch["accuracy"] for epoch in state.history]
        rate = descent.learning_rate(recipe, state.step, steps, accuracies)
        _descend(state, torch.stack(each).sum(), rate)
        run.progress(f"fitting{_latest(state)}", state.step, steps)

        if turn + 1 == per_epoch or state.step == steps:
            if finish is None:  # else its logits mean nothing yet
                _validate(state, validation, state.step / per_epoch, turn + 1, recipe.keep_best)
            state.loss_sum = 0.0
        if saved and (state.step == steps or time.monotonic() - saved_at >= run.save_every_s):
            state.save(saved)
            saved_at = time.monotonic()

    if state.best:
        network.load_state_dict(state.best)
    if finish is not None:
        finish(train, run.seed, run.progress)
        _validate(state, validation, state.step / per_epoch, None, keep_best=False)
    card = card.after(
        "fit",
        recipe=asdict(recipe),
        seed=run.seed,
        precision=str(dtype).removeprefix("torch."),
        data=train.source,
        beats=len(train),
        taught=teacher is not None,
        validation=state.history,
    )
    card = replace(card, trained=True, demonstration=card.demonstration or train.simulated)
    return Checkpoint(network.cpu().eval(), card, {n: m.cpu() for n, m in state.masks.items()})


def _labels(network: nn.Module, beats: Beats) -> np.ndarray:
    return decide(predict(network, beats.windows), beats.multi_label)


def _heads(network: nn.Module, batch: Tensor, records: np.ndarray) -> list[losses.Head]:
    if not network.training:
        network.train()
    heads = getattr(network, "heads", None)
    return list(heads(batch, records)) if heads else [losses.Head(network(batch), 1.0, slice(None))]


def _validate(
    state: FitState, validation: Beats, epoch: float, steps: int | None, keep_best: bool
) -> None:
    """`steps` is how many the summed loss covers."""
    scores = score(validation.labels, _labels(state.network, validation), validation.classes)
    if keep_best and all(scores["accuracy"] >= earlier["accuracy"] for earlier in state.history):
        state.best = {name: tensor.clone() for name, tensor in state.network.state_dict().items()}
    state.history.append(
        {"epoch": round(epoch, 3), "loss": steps and state.loss_sum / steps}
        | {"accuracy": scores["accuracy"], "macro_f1": scores["macro_f1"]}
    )


def _descend(state: FitState, loss: Tensor, learning_rate: float) -> None:
    if not loss.isfinite():
        raise LeanbeatError(
            f"the loss is not finite at step {state.step}: try --precision fp32 or another --seed"
        )
    for group in state.optimizer.param_groups:
        group["lr"] = learning_rate
    state.optimizer.zero_grad()
    state.scaler.scale(loss).backward()
    state.scaler.unscale_(state.optimizer)
    nn.utils.clip_grad_norm_(state.network.parameters(), MAX_GRADIENT_NORM, foreach=True)
    state.scaler.step(state.optimizer)
    state.scaler.update()
    apply_masks(state.network, state.masks)
    state.step += 1
    state.loss_sum += loss.item()


def _latest(state: FitState) -> str:
    return f" (validation macro-F1 {state.history[-1]['macro_f1']:.3f})" if state.history else ""
