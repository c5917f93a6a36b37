"""The settings of the jobs that export, measure or describe a model."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from leanbeat.base.errors import InputError
from leanbeat.deploy.native.runtime.engine import KERNELS
from leanbeat.deploy.native.targets.table import MICROCONTROLLERS, TARGETS
from leanbeat.settings import shared, values
from leanbeat.settings.gateway import GATEWAY_MODEL
from leanbeat.settings.option import REQUIRED, Settings, option
from leanbeat.settings.shared import Description, ModelSettings, SplitSettings

if TYPE_CHECKING:
    from torch import nn


@dataclass(frozen=True, kw_only=True)
class ExportSettings(ModelSettings):
    command = "export"
    model: str | nn.Module = shared.model_option(shared.GRAPH)
    to: str = option("the kind of engine", REQUIRED, choices=("onnx", "native", "tensorrt"))
    out: Path = option("a file for onnx, else a folder", REQUIRED, values.path)
    precision: str | None = option(
        "default: that of MODEL. `all` writes a TensorRT kit of each, and one script to time them",
        choices=("fp32", "fp16", "int8", "all"),
    )
    kernels: str | None = option(
        "the best that the CPU to run the bundle has (default: this CPU's, or the target's)",
        choices=KERNELS,
    )
    target: str | None = option(
        "also cross-compile the bundle, report its flash and RAM, and check it under QEMU",
        choices=TARGETS,
    )
    prefix: str | None = option("of the bundle's C symbols (default: leanbeat)")
    batch: int | None = option(
        "the batch size to tune a TensorRT plan for; it takes 1 to 256 beats (default: 1)",
        read=values.number(int, 1, 256),
        metavar="N",
    )
    keep_float: tuple[str, ...] = shared.keep_float_option()
    force: bool = shared.force_option()


@dataclass(frozen=True, kw_only=True)
class BenchSettings(Description):
    command = "bench"
    models: tuple[str, ...] = option(
        f"{shared.ANY_MODEL}, or {shared.OWN_MODEL}; or a result file to merge in: what --json "
        "printed, a run's report.json or a kit's results.json",
        (),
        metavar="MODEL",
        place="*",
    )
    model: str | None = option("one more MODEL")
    engines: str | None = option(
        "among pytorch,onnxruntime,openvino,litert,native, or on cuda pytorch,onnxruntime,"
        "tensorrt, parted by commas; models are exported as needed (default: a file on the "
        "engines that take it, a name or a run on all)",
        metavar="NAMES",
    )
    device: str | None = option(
        "default: cpu, or cuda if a MODEL is a kit", choices=("cpu", "cuda")
    )
    target: str | None = option(
        "in place of timings, give flash, RAM and instructions on this microcontroller",
        choices=MICROCONTROLLERS,
    )
    threads: int = option("default: 1", 1, values.number(int, 1, 256))
    seconds: float = option("for each (default: 2)", 2.0, values.number(float, 0, 3600))
    profile: bool = option("also time each native layer against its limit", False)
    no_accuracy: bool = option("measure only size and speed", False)
    csv: Path | None = option(
        "also write the figures to this file", None, values.path, metavar="FILE"
    )
    force: bool = shared.force_option()

    def __post_init__(self) -> None:
        if not self.all_models:
            raise InputError("give a MODEL")

    @property
    def all_models(self) -> tuple[str, ...]:
        return self.models if self.model is None else (*self.models, self.model)


@dataclass(frozen=True, kw_only=True)
class EvaluateSettings(SplitSettings):
    command = "evaluate"
    model: str = shared.model_option(shared.ANY_MODEL, None)
    end_to_end: bool = option(
        "from raw samples: detect the beats, and score them after the manner of ANSI/AAMI EC57. "
        f"MODEL is then {GATEWAY_MODEL} by default.",
        False,
    )

    def __post_init__(self) -> None:
        if self.model is None:
            if not self.end_to_end:
                raise InputError("give a MODEL")
            object.__setattr__(self, "model", GATEWAY_MODEL)


@dataclass(frozen=True, kw_only=True)
class ReportSettings(Settings):
    command = "report"
    runs: tuple[Path, ...] = option(
        "a run's folder or a result file", (), values.path, metavar="RUN", place="+", is_input=True
    )
    out: Path = option("file (default: %(default)s)", Path("report.html"), values.path)
    data: Path | None = shared.data_option()
    force: bool = shared.force_option()


@dataclass(frozen=True, kw_only=True)
class InfoSettings(ModelSettings):
    command = "info"


@dataclass(frozen=True, kw_only=True)
class ModelsSettings(Settings):
    command = "models"


@dataclass(frozen=True, kw_only=True)
class DataSettings(Settings):
    command = "data"
    data: Path | None = shared.data_option("")
