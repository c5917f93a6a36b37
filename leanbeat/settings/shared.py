"""The settings that several jobs have in common."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from leanbeat.ecg.splits import PROTOCOLS
from leanbeat.ecg.windows.cut import SCALINGS
from leanbeat.settings import values
from leanbeat.settings.option import REQUIRED, Settings, from_python, option

if TYPE_CHECKING:
    from torch import nn

    from leanbeat.ecg.datasets.window_files import WindowFile

OWN_MODEL = "package.module:factory"
ANY_MODEL = "a name from `leanbeat models`; the path of a checkpoint, ONNX file, bundle, kit or run"
GRAPH = "a name from `leanbeat models`; the path of a checkpoint, an ONNX file or a run's folder"
_DATA_DEFAULT = "(default: $LEANBEAT_DATA, the cache, a download)"

_own_model = partial(option, group="a network or an ONNX file of your own")
_fit = partial(option, group="the fit")


def model_option(what: str, default: Any = REQUIRED) -> Any:
    return option(f"{what}, or {OWN_MODEL}", default, metavar="MODEL", place="?")


def data_option(what: str = ", WFDB records, or windows as .npz or CSV") -> Any:
    text = f"the database's folder{what} {_DATA_DEFAULT}"
    return option(text, None, values.path, metavar="PATH", is_input=True)


def out_option(folder: str) -> Any:
    return option("folder (default: %(default)s)", Path(folder), values.path)


def force_option() -> Any:
    return option("replace a recording, data or a model that leanbeat did not write", False)


def epochs_option(what: str) -> Any:
    return option(what, None, values.number(float, 0, 10_000))


def threads_option(default: str) -> Any:
    return _fit(f"default: {default}", None, values.number(int, 1, 256))


def keep_float_option() -> Any:
    text = "to leave out of int8, such as stem,head or layers.0; `auto` finds the sensitive ones"
    return option(text, (), values.names, metavar="LAYERS")


def ray_option(what: str) -> Any:
    text = f"run {what} as Ray tasks: on a cluster of this machine alone, or at ADDRESS"
    return option(text, metavar="ADDRESS", bare="local")


@dataclass(frozen=True, kw_only=True)
class Description(Settings):
    """The data, and what a model takes and gives where it does not say so itself."""

    data: Path | None = data_option()
    weights: Path | None = _own_model(
        "safetensors, or a state dict", None, values.path, metavar="FILE", is_input=True
    )
    shape: tuple[int, int] | None = _own_model(
        "of one window (default: as in the file of windows, else 1,128)",
        read=values.shape,
        metavar="LEADS,SAMPLES",
    )
    classes: tuple[str, ...] | None = _own_model(
        "of its outputs, in order (default: numbers; for records, N,S,V,F and Q)",
        read=values.names,
        metavar="NAMES",
    )
    output: tuple[str, ...] | None = _own_model(
        "what its output means; for several, one each, parted by commas (default: worked out from "
        "the labels and the output's shape)",
        read=values.kinds,
        metavar="class|labels|values",
    )
    fs: float | None = _own_model(
        "the rate to cut records at (default: that which makes a window 1.42 s long)",
        read=values.number(float, 1, 10_000),
        metavar="HZ",
    )
    before: int | None = _own_model(
        "ahead of the R peak (default: five eighths of the window)",
        read=values.number(int, 0, 2**16),
        metavar="SAMPLES",
    )
    lead: tuple[str, ...] | None = _own_model(
        "of the records (default: MLII or V5)", None, values.names, metavar="NAMES"
    )
    scaling: str | None = _own_model(
        "of each window cut from records (default: z-score)", choices=SCALINGS
    )


@dataclass(frozen=True, kw_only=True)
class ModelSettings(Description):
    model: str | nn.Module = model_option(ANY_MODEL)


@dataclass(frozen=True, kw_only=True)
class SplitSettings(ModelSettings):
    protocol: str | None = option(
        "default: the model's own; intra for data of your own", choices=PROTOCOLS
    )
    fold: int | None = option(
        "of the intra protocol: the held-out fold, or the 70/30 draw", None, values.whole
    )


@dataclass(frozen=True, kw_only=True)
class DeviceSettings(Settings):
    threads: int | None = threads_option("all cores but one")
    device: str = _fit("default: CUDA if any", "auto", choices=("auto", "cpu", "cuda"))
    precision: str = _fit(
        "default: mixed where that is faster", "auto", choices=("auto", "fp32", "mixed")
    )


@dataclass(frozen=True, kw_only=True)
class FitSettings(DeviceSettings, SplitSettings):
    out: Path = option("for model.safetensors and report.json", REQUIRED, values.path)
    epochs: float | None = epochs_option(
        "may be a fraction, or 0 for random weights (default: its recipe)"
    )
    seed: int = _fit("default: 0", 0, values.number(int, 0, 2**32 - 1))
    learning_rate: float | None = _fit(
        "the highest (default: its recipe's)", None, values.number(float, 1e-9, 10), metavar="RATE"
    )
    validation: Path | None = option(
        "windows to validate and score on, so that all of --data trains (default: part of it)",
        None,
        values.path,
        metavar="FILE",
        is_input=True,
    )
    loss: Callable[[Any, Any], Any] | None = from_python()
    metric: Callable[[Any, Any], Any] | None = from_python()
    data_again: Callable[[], WindowFile] | None = from_python()  # another pass over a Dataset


@dataclass(frozen=True, kw_only=True)
class CompressSettings(FitSettings):
    """Of the jobs that leave a run's folder."""

    model: str | nn.Module = model_option(GRAPH)
    float16: bool = option("also write model.fp16.onnx, for GPUs", False)
