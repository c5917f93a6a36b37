"""The settings of the jobs that fit or compress a model."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from leanbeat.base.errors import InputError
from leanbeat.compress.settings import LEVELS, PATTERNS, SCHEDULES, SCOPES, Pruning
from leanbeat.deploy.native.targets.table import MICROCONTROLLERS
from leanbeat.settings import shared, values
from leanbeat.settings.option import REQUIRED, Settings, option
from leanbeat.settings.shared import CompressSettings, DeviceSettings, FitSettings

if TYPE_CHECKING:
    from torch import nn

# `comparison` is no paper: it puts the four MIT-BIH architectures on the same beats.
PAPERS = ("hprnet", "resnet18", "pdc-bilstm", "spp-net", "mrr", "comparison")
BUDGETS = ("reduced", "shipped", "full")
METHODS = ("student", "channels", "channels+sparse", "sparse", "scanned", "blocks")  # of `shrink`


@dataclass(frozen=True, kw_only=True)
class TrainSettings(FitSettings):
    command = "train"
    model: str = option(f"a name from `leanbeat models`, or {shared.OWN_MODEL}", REQUIRED)
    threads: int | None = shared.threads_option("all cores")
    width: float | None = option(
        "multiplies every channel count; the paper's is 1", None, values.real
    )
    depth: int | None = option("HPRNet's blocks in a layer; the paper's is 4", None, values.whole)
    set: tuple[tuple[str, Any], ...] = option(
        "another setting of the architecture, such as attention=false; may be repeated",
        (),
        values.setting,
        metavar="NAME=VALUE",
        repeats=True,
    )
    task: str | None = option(
        "the records and labels to learn, such as incart-aami (default: its paper's)"
    )
    denoise: str | None = option(
        "denoise the records first, with sym8 for example", metavar="WAVELET"
    )


@dataclass(frozen=True, kw_only=True)
class PruneSettings(CompressSettings):
    command = "prune"
    model: str | nn.Module = shared.model_option(
        f"hprnet by default; {shared.GRAPH}",
        "hprnet",
    )
    out: Path = shared.out_option("runs/pruned")
    ratio: float = option(
        "share of the weights or channels to remove, such as 0.9", None, values.ratio
    )
    pattern: str = option(
        "single weights, or blocks of 16, for the native engine; 2:4 for GPUs, with no --ratio; "
        "whole channels for any engine (default: %(default)s)",
        Pruning.pattern,
        choices=PATTERNS,
    )
    round_to: int = option(
        "channel pruning leaves widths that are multiples of this (default: %(default)s)",
        Pruning.round_to,
        values.number(int, 1, 256),
        metavar="N",
    )
    level: str = option(
        "network: the stem and the head; block: all between them (default: both)",
        Pruning.level,
        choices=LEVELS,
    )
    scope: str = option(
        "layer: the same ratio in each; balanced: likewise, but sparing the smallest layers; "
        "global: one ranking over all; sensitivity: by a scan of each layer (default: %(default)s)",
        Pruning.scope,
        choices=SCOPES,
    )
    schedule: str = option(
        "prune during fine-tuning, ahead of it, or fresh weights ahead of a whole training "
        "(default: %(default)s)",
        Pruning.schedule,
        choices=SCHEDULES,
    )
    first_conv_only: bool = option("prune one convolution in each block", False)
    epochs: float | None = shared.epochs_option(
        "of fine-tuning; may be a fraction, or 0 for none (default: the model's recipe)"
    )
    keep_float: tuple[str, ...] = shared.keep_float_option()

    def __post_init__(self) -> None:
        if self.ratio is None:
            if self.pattern != "2:4":
                raise InputError("give --ratio, such as 0.9")
            object.__setattr__(self, "ratio", 0.5)

    def pruning(self) -> Pruning:
        return Pruning(**{name: getattr(self, name) for name in Pruning.__dataclass_fields__})


@dataclass(frozen=True, kw_only=True)
class QuantizeSettings(CompressSettings):
    command = "quantize"
    out: Path = shared.out_option("runs/quantized")
    qat: bool = option("fine-tune first, with int8's rounding", False)
    epochs: float | None = shared.epochs_option(
        "of that fine-tuning, which it implies (default: the model's recipe)"
    )
    keep_float: tuple[str, ...] = shared.keep_float_option()


@dataclass(frozen=True, kw_only=True)
class DistillSettings(CompressSettings):
    command = "distill"
    model: str | nn.Module = shared.model_option(f"the teacher: {shared.GRAPH}")
    out: Path = shared.out_option("runs/distilled")
    student: str | None = option(
        "from `leanbeat models` (default: convnet for a plain classifier, else a narrower copy)",
        metavar="NAME",
    )
    width: float | None = option(
        "of the student (default: at most a quarter of the teacher)", None, values.real
    )


def _drop_option(what: str, default: float) -> Any:
    text = f"of {what}, on validation beats (default: %(default)s)"
    return option(text, default, values.drop, metavar="FRACTION")


@dataclass(frozen=True, kw_only=True)
class ShrinkSettings(CompressSettings):
    command = "shrink"
    out: Path = shared.out_option("runs/shrunk")
    threads: int | None = shared.threads_option("whichever count is quicker")
    epochs: float | None = shared.epochs_option(
        "the most for each candidate (default: its recipe's, as time allows)"
    )
    max_bytes: float | None = option(
        "of weights; 64k is 64,000", None, values.size_bytes, metavar="SIZE"
    )
    max_latency: float | None = option(
        "of one beat, such as 50us", None, values.latency_us, metavar="TIME", unit="us"
    )
    target: str | None = option(
        "the microcontroller to build for, and to measure candidates on", choices=MICROCONTROLLERS
    )
    max_flash: float | None = option(
        "of code and weights on --target", None, values.size_bytes, metavar="SIZE"
    )
    max_ram: float | None = option(
        "on --target, with the stack", None, values.size_bytes, metavar="SIZE"
    )
    max_instructions: float | None = option(
        "of one inference on --target, such as 500k", None, values.count, metavar="N"
    )
    max_f1_drop: float = _drop_option(
        "macro-F1, or overlap or R squared where the output has that", 0.01
    )
    max_sensitivity_drop: float = _drop_option("any class's sensitivity", 0.1)
    time_limit: float = option(
        "of the search; exporting and scoring its choice come after (default: 15m)",
        900.0,
        values.duration_s,
        metavar="TIME",
    )
    engine: str | None = option(
        "to measure on (default: native, for every candidate that compiles)",
        choices=("native", "onnxruntime"),
    )
    methods: tuple[str, ...] = option(
        f"to try beside int8, in any order (default: {','.join(METHODS)})",
        METHODS,
        values.names,
        metavar="NAMES",
    )
    ray: str | None = shared.ray_option("the fits")


@dataclass(frozen=True, kw_only=True)
class SweepSettings(Settings):
    command = "sweep"
    over: tuple[tuple[str, tuple[str, ...]], ...] = option(
        "such as fold=0,1,2,3,4; if repeated, every combination is run",
        REQUIRED,
        values.axis,
        metavar="OPTION=VALUES",
        repeats=True,
    )
    out: Path = shared.out_option("runs/sweep")
    ray: str | None = shared.ray_option("the runs")
    job: tuple[str, ...] = option(
        "train, prune, quantize or distill, with its arguments",
        (),
        metavar="-- COMMAND",
        place="...",
    )


@dataclass(frozen=True, kw_only=True)
class ReproduceSettings(DeviceSettings):
    command = "reproduce"
    paper: str = option(
        f"one of {', '.join(PAPERS)}; the last puts four architectures on the same beats",
        REQUIRED,
        choices=PAPERS,
        metavar="PAPER",
        place="1",
    )
    budget: str = option(
        "reduced fits two cores; shipped is hprnet's five folds at the width that ships; full is "
        "the paper's, for a GPU (default: %(default)s)",
        BUDGETS[0],
        choices=BUDGETS,
    )
    out: Path | None = option("folder (default: runs/papers/PAPER/BUDGET)", None, values.path)
    data: Path | None = shared.data_option("")
    only: tuple[str, ...] = option(
        "run just the experiments with these words in their titles; may be repeated",
        (),
        metavar="WORDS",
        repeats=True,
    )
    ray: str | None = shared.ray_option("the trials")
