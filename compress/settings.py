"""The choices that make up a pruning. Checking them needs no PyTorch."""

from __future__ import annotations

from dataclasses import dataclass

from ecg.errors import InputError

LEVELS = ("network", "block", "both")
SCOPES = ("balanced", "layer", "global")
SCHEDULES = ("gradual", "one-shot", "before-training")


@dataclass(frozen=True)
class Pruning:
    ratio: float  # the share of the chosen weights that become zero
    level: str = "both"
    scope: str = "balanced"
    schedule: str = "gradual"
    first_conv_only: bool = False  # of each block, as the paper's text has it

    def __post_init__(self) -> None:
        if not 0 <= self.ratio < 1:
            meant = f"{self.ratio / 100:g} for {self.ratio:g}%" if 1 < self.ratio < 100 else "0.9"
            raise InputError(
                f"ratio {self.ratio:g} is out of range: it is the share of weights to remove, "
                f"from 0 to below 1, such as {meant}"
            )
        for name, valid in (("level", LEVELS), ("scope", SCOPES), ("schedule", SCHEDULES)):
            if getattr(self, name) not in valid:
                raise InputError(f"unknown {name} {getattr(self, name)!r}: use {', '.join(valid)}")

    @property
    def groups(self) -> tuple[str, ...]:
        """The architecture's groups of weights that this level covers."""
        block = "block-first" if self.first_conv_only else "block"
        return {"network": ("network",), "block": (block,), "both": ("network", block)}[self.level]
