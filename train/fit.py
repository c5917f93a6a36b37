"""The one fit loop, for training and for fine-tuning under masks."""

from __future__ import annotations

if __name__ == "__main__":
    from leanbeat.cli import run_as

    run_as("train")

import copy
import math
import time
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Protocol

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from ecg.beats import Beats
from ecg.errors import LeanbeatError
from ecg.progress import Progress, silent, tracked
from ecg.scores import score
from train.augment import augment
from train.checkpoint import Checkpoint, Masks
from train.device import choose_device, choose_dtype, fast_forward
from train.recipes import Recipe
from train.resume import FitState, digest

MAX_GRADIENT_NORM = 1.0
TEMPERATURE = 2.0  # softens a teacher's logits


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
    device = next(network.parameters()).device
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
    """A fitted copy of `start`, as it stands after the last step. Masked weights stay zero.

    With a `teacher`, the network learns its logits, and the beats' labels are not used.
    """
    device = choose_device(run.device)
    network = copy.deepcopy(start.network).to(device)
    dtype = choose_dtype(run.precision, device, network)
    windows = torch.from_numpy(train.windows)
    targets, validation_labels = torch.from_numpy(train.labels), validation.labels
    if teacher is not None:
        targets = torch.from_numpy(predict(teacher, train.windows, run.progress, "asking teacher"))
        validation_labels = predict(teacher, validation.windows).argmax(axis=1)
    counts = torch.tensor(list(train.counts().values()), device=device).clamp(min=1)
    class_weights = counts.float() ** -recipe.class_weight_power

    masks = {name: mask.to(device) for name, mask in start.masks.items()}
    scaler = torch.amp.GradScaler(device.type, enabled=dtype == torch.float16)
    state = FitState(network, masks, _optimizer(network, recipe), scaler)
    saved = None
    if run.state_folder is not None:
        settings = (recipe, run.seed, run.precision, schedule, teacher is None)
        inputs = [*network.state_dict().values(), windows, torch.from_numpy(train.labels)]
        saved = run.state_folder / f"{digest(settings, inputs)}.state"
        state.restore(saved, device)

    batch_size = min(recipe.batch_size, len(train))
    per_epoch = len(train) // batch_size
    steps = math.ceil(recipe.epochs * per_epoch)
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

        network.train()
        batch = windows[chosen].to(device)
        batch = augment(batch) if recipe.augment else batch
        with fast_forward(device, dtype):
            logits = network(batch)
        loss = _loss(logits.float(), targets[chosen].to(device), class_weights)
        _descend(state, loss, _learning_rate(recipe, state.step, steps))
        run.progress(f"fitting{_latest(state)}", state.step, steps)

        if turn + 1 == per_epoch or state.step == steps:
            predicted = predict(network, validation.windows).argmax(axis=1)
            scores = score(validation_labels, predicted, start.card.classes)
            state.history.append(
                {"epoch": round(state.step / per_epoch, 3), "loss": state.loss_sum / (turn + 1)}
                | {"accuracy": scores["accuracy"], "macro_f1": scores["macro_f1"]}
            )
            state.loss_sum = 0.0
        if saved and (state.step == steps or time.monotonic() - saved_at >= run.save_every_s):
            state.save(saved)
            saved_at = time.monotonic()

    card = start.card.after(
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


def _optimizer(network: nn.Module, recipe: Recipe) -> torch.optim.Optimizer:
    parameters = list(network.parameters())
    groups = [
        {"params": [p for p in parameters if p.dim() > 1], "weight_decay": recipe.weight_decay},
        {"params": [p for p in parameters if p.dim() <= 1], "weight_decay": 0.0},
    ]
    return torch.optim.AdamW(groups, fused=True)


def _learning_rate(recipe: Recipe, step: int, steps: int) -> float:
    warm_up = max(1.0, recipe.warm_up * steps)
    if step < warm_up:
        return recipe.learning_rate * min(1.0, (step + 1) / warm_up)
    return recipe.learning_rate * (1 + math.cos(math.pi * (step - warm_up) / (steps - warm_up))) / 2


def _loss(logits: Tensor, targets: Tensor, class_weights: Tensor) -> Tensor:
    """`targets` are labels, or a teacher's logits."""
    if targets.is_floating_point():
        softened = (targets / TEMPERATURE).softmax(dim=1)
        return functional.cross_entropy(logits / TEMPERATURE, softened) * TEMPERATURE**2
    return functional.cross_entropy(logits, targets, class_weights)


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
