"""Every command's arguments and help. Nothing heavy is imported to read them."""

from __future__ import annotations

import argparse
import json
import math
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from compress.settings import LEVELS, SCHEDULES, SCOPES, Pruning
from deploy.native.runtime.engine import KERNELS
from leanbeat import __version__
from leanbeat.papers import BUDGETS, PAPERS

_MODEL = "a name from `leanbeat models`, or the path of a checkpoint, ONNX file, bundle or run"
_CHECKPOINT = "a name from `leanbeat models`, or the path of a checkpoint or a run's folder"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see `{self.prog} --help`)\n")


def _number(kind: type, least: float, most: float) -> Callable[[str], Any]:
    def convert(text: str) -> Any:
        try:
            value = kind(text)
        except ValueError:
            value = math.nan
        if not least <= value <= most:
            noun = "a whole number" if kind is int else "a number"
            raise argparse.ArgumentTypeError(f"{text!r} is not {noun} from {least} to {most}")
        return value

    return convert


def _ratio(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a fraction such as 0.9") from None


def _path(text: str) -> Path:
    if not text:
        raise argparse.ArgumentTypeError("the path is empty")
    return Path(os.path.expanduser(text))


def _setting(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not name or not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=VALUE, such as plain=true")
    try:
        return name, json.loads(value.lower())
    except (ValueError, RecursionError):
        return name, value


def _fit_options(add: Callable[..., Any], threads: str, *, seeded: bool = True) -> None:
    add("--threads", type=_number(int, 1, 256), help=f"of the fit (default: {threads})")
    if seeded:
        add("--seed", type=_number(int, 0, 2**32 - 1), default=0, help="default: 0")
    add("--device", choices=("auto", "cpu", "cuda"), default="auto", help="default: CUDA if any")
    add(
        "--precision",
        choices=("auto", "fp32", "mixed"),
        default="auto",
        help="of the fit (default: mixed where that is faster)",
    )


def _split_options(add: Callable[..., Any], default: str) -> None:
    add("--protocol", choices=("intra", "inter"), help=f"default: {default}")
    add("--fold", type=int, help="of the intra protocol: the held-out fold, or the 70/30 draw")


def _prune(add: Callable[..., Any]) -> None:
    add("--ratio", type=_ratio, required=True, help="share of the weights to remove, such as 0.9")
    add("--model", default="hprnet", help=f"{_CHECKPOINT} (default: hprnet)")
    add(
        "--level",
        choices=LEVELS,
        default=Pruning.level,
        help="network: the stem and the head; block: all between them (default: both)",
    )
    add(
        "--scope",
        choices=SCOPES,
        default=Pruning.scope,
        help="layer: the same ratio in each; balanced: likewise, but sparing the smallest layers; "
        "global: one ranking over all (default: %(default)s)",
    )
    add(
        "--schedule",
        choices=SCHEDULES,
        default=Pruning.schedule,
        help="prune during fine-tuning, ahead of it, or fresh weights ahead of a whole training "
        "(default: %(default)s)",
    )
    add("--first-conv-only", action="store_true", help="prune one convolution in each block")
    add(
        "--epochs",
        type=_number(float, 0, 10_000),
        help="of fine-tuning; may be a fraction, or 0 for none (default: the model's recipe)",
    )
    add("--out", type=_path, default=Path("runs/pruned"), help="folder (default: %(default)s)")
    _fit_options(add, "all cores but one")


def _train(add: Callable[..., Any]) -> None:
    add("--model", required=True, help="a name from `leanbeat models`")
    add("--out", type=_path, required=True, help="folder for model.safetensors and report.json")
    add("--width", type=float, help="multiplies every channel count; the paper's is 1")
    add("--depth", type=int, help="HPRNet's blocks in a layer; the paper's is 4")
    add(
        "--set",
        type=_setting,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="another setting of the architecture, such as attention=false; may be repeated",
    )
    add(
        "--task", help="the records and labels to learn, such as incart-aami (default: its paper's)"
    )
    add("--denoise", metavar="WAVELET", help="denoise the records first, with sym8 for example")
    add(
        "--epochs",
        type=_number(float, 0, 10_000),
        help="may be a fraction, or 0 for random weights (default: the model's recipe)",
    )
    _split_options(add, "its paper's split")
    _fit_options(add, "all cores")


def _quantize(add: Callable[..., Any]) -> None:
    add("model", metavar="MODEL", help=_CHECKPOINT)
    add("--out", type=_path, default=Path("runs/quantized"), help="folder (default: %(default)s)")


def _export(add: Callable[..., Any]) -> None:
    add("model", metavar="MODEL", help="a model's name, a checkpoint, or an ONNX file")
    add("--to", choices=("onnx", "native"), required=True)
    add("--out", type=_path, required=True, help="a file for onnx, a folder for native")
    add("--precision", choices=("fp32", "int8"), help="default: that of MODEL")
    add(
        "--kernels",
        choices=KERNELS,
        help="the best that the CPU to run the bundle has (default: this CPU's)",
    )
    add("--prefix", help="of the bundle's C symbols (default: leanbeat)")


def _bench(add: Callable[..., Any]) -> None:
    add("models", metavar="MODEL", nargs="+", help=_MODEL)
    add(
        "--engines",
        metavar="NAMES",
        help="among pytorch,onnxruntime,openvino,native, parted by commas; models are exported "
        "as needed (default: a file on the engines that take it, a name or a run on all)",
    )
    add("--threads", type=_number(int, 1, 256), default=1, help="default: 1")
    add("--seconds", type=_number(float, 0, 3600), default=2.0, help="to time each (default: 2)")
    add("--no-accuracy", action="store_true", help="measure only size and speed")
    add("--csv", type=_path, metavar="FILE", help="also write the figures to this file")


def _evaluate(add: Callable[..., Any]) -> None:
    add("model", metavar="MODEL", help=_MODEL)
    _split_options(add, "the one that the model was trained under")


def _classify(add: Callable[..., Any]) -> None:
    add("recording", type=_path, metavar="RECORDING", help="a WFDB record or a Tianchi text file")
    add("--model", required=True, help="a model of strips, such as `train --model mrr` makes")
    add("--lead", metavar="NAME", help="default: the one that the model was trained on")


def _reproduce(add: Callable[..., Any]) -> None:
    add(
        "paper",
        choices=PAPERS,
        metavar="PAPER",
        help=f"one of {', '.join(PAPERS)}; the last puts four architectures on the same beats",
    )
    add(
        "--budget",
        choices=BUDGETS,
        default=BUDGETS[0],
        help="reduced fits two cores; full is the paper's, for a GPU (default: %(default)s)",
    )
    add("--out", type=_path, help="folder (default: runs/papers/PAPER/BUDGET)")
    _fit_options(add, "all cores but one", seeded=False)


def _info(add: Callable[..., Any]) -> None:
    add("model", metavar="MODEL", help=_MODEL)


# Name, what it does, its own arguments, and those of an example.
_COMMANDS: tuple[tuple[str, str, Callable[[Callable[..., Any]], None] | None, str], ...] = (
    ("prune", "prune, fine-tune, quantise, export, verify and measure", _prune, "--ratio 0.9"),
    ("train", "fit a model", _train, "--model hprnet --width 0.125 --out runs/small"),
    ("quantize", "quantise to int8, export, verify and measure", _quantize, "hprnet"),
    ("export", "build and verify one engine", _export, "hprnet --to native --out engine"),
    ("bench", "size, speed and accuracy side by side", _bench, "runs/pruned --csv bench.csv"),
    ("evaluate", "per-class scores on held-out beats", _evaluate, "runs/pruned/native"),
    ("classify", "label a recording's strips", _classify, "mitdb/100.hea --model runs/mrr"),
    ("reproduce", "a paper's experiments, beside its figures", _reproduce, "spp-net"),
    ("info", "what a model is, and its size", _info, "hprnet-published"),
    ("models", "list the named models", None, "--json"),
    ("data", "find or download MIT-BIH, and count its beats", None, "--data ~/physionet"),
)


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = _Parser(
        prog="leanbeat",
        description="Train, compress and ship ECG beat classifiers. Not a medical device.",
        epilog="example: leanbeat prune --ratio 0.9",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"leanbeat {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, job, arguments, example in _COMMANDS:
        command = commands.add_parser(
            name,
            help=job,
            description=f"{job[0].upper()}{job[1:]}.",
            epilog=f"example: leanbeat {name} {example}",
            allow_abbrev=False,
        )
        if arguments:
            arguments(command.add_argument)
        if name not in ("info", "models", "classify"):
            command.add_argument(
                "--data",
                type=_path,
                metavar="FOLDER",
                help="holds the database (default: $LEANBEAT_DATA, the cache, or a download)",
            )
        command.add_argument("--json", action="store_true", help="print one JSON document")
    return parser.parse_args(argv)
