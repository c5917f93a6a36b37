"""The choices that make up a pruning or a quantisation. Checking them needs no PyTorch."""

from __future__ import annotations

from dataclasses import dataclass

from leanbeat.base.errors import InputError

LEVELS = ("network", "block", "both")
SCOPES = ("balanced", "layer", "global", "sensitivity")
PATTERNS = ("unstructured", "block", "2:4", "channel")
SCHEDULES = ("gradual", "one-shot", "before-training")


@dataclass(frozen=True)
class Pruning:
    ratio: float  # the share of the chosen weights that become zero, or of the channels that go
    level: str = "both"
    scope: str = "balanced"
    schedule: str = "gradual"
    first_conv_only: bool = False  # of each block, as the paper's text has it
    pattern: str = "unstructured"
    round_to: int = 8  # channel pruning leaves a multiple of so many

    def __post_init__(self) -> None:
        if not 0 <= self.ratio < 1:
            meant = f"{self.ratio / 100:g} for {self.ratio:g}%" if 1 < self.ratio < 100 else "0.9"
            raise InputError(
                f"ratio {self.ratio:g} is out of range: it is the share of weights to remove, "
                f"from 0 to below 1, such as {meant}"
            )
        choices = {"level": LEVELS, "scope": SCOPES, "schedule": SCHEDULES, "pattern": PATTERNS}
        for name, valid in choices.items():
            if getattr(self, name) not in valid:
                raise InputError(f"unknown {name} {getattr(self, name)!r}: use {', '.join(valid)}")
        if self.pattern == "2:4" and self.ratio != 0.5:
            raise InputError("2:4 removes half of the weights: leave out --ratio, or give 0.5")

    @property
    def groups(self) -> tuple[str, ...]:
        """The architecture's groups of weights that this level covers."""
        block = "block-first" if self.first_conv_only else "block"
        return {"network": ("network",), "block": (block,), "both": ("network", block)}[self.level]


@dataclass(frozen=True)
class Int8:
    """Which layers stay in float32."""

    keep_float: tuple[str, ...] = ()  # shell-style patterns of their names
    scan: bool = False  # whether the most sensitive join them, until the labels agree

    @staticmethod
    def keeping(names: tuple[str, ...]) -> Int8:
        return Int8(tuple(name for name in names if name != "auto"), "auto" in names)
