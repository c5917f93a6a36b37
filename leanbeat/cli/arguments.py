"""Every command's arguments and help. Nothing heavy is imported to read them."""

from __future__ import annotations

import argparse
from argparse import ArgumentParser
from collections.abc import Callable, Sequence
from typing import NoReturn

from leanbeat import __version__
from leanbeat.cli import options, values
from leanbeat.compress.settings import LEVELS, PATTERNS, SCHEDULES, SCOPES, Pruning
from leanbeat.deploy.native.runtime.engine import KERNELS
from leanbeat.deploy.native.targets.table import TARGETS
from leanbeat.papers import BUDGETS, PAPERS
from leanbeat.search.budget import METHODS, Budget

_MODEL = "a name from `leanbeat models`; the path of a checkpoint, ONNX file, bundle, kit or run"
_CHECKPOINT = "a name from `leanbeat models`; the path of a checkpoint or a run's folder"
_GRAPH = "a name from `leanbeat models`; the path of a checkpoint, an ONNX file or a run's folder"
_FINE_TUNING = "of fine-tuning; may be a fraction, or 0 for none (default: the model's recipe)"


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise values.UsageError(self.prog, message)


def _prune(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--ratio", type=values.ratio, help="share of the weights or channels to remove, such as 0.9"
    )
    options.model(parser, f"hprnet by default; {_CHECKPOINT}")
    add(
        "--pattern",
        choices=PATTERNS,
        default=Pruning.pattern,
        help="single weights, or blocks of 16, for the native engine; 2:4 for GPUs, with no "
        "--ratio; whole channels for any engine (default: %(default)s)",
    )
    add(
        "--round-to",
        type=values.number(int, 1, 256),
        default=Pruning.round_to,
        metavar="N",
        help="channel pruning leaves widths that are multiples of this (default: %(default)s)",
    )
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
        "global: one ranking over all; sensitivity: by a scan of each layer (default: %(default)s)",
    )
    add(
        "--schedule",
        choices=SCHEDULES,
        default=Pruning.schedule,
        help="prune during fine-tuning, ahead of it, or fresh weights ahead of a whole training "
        "(default: %(default)s)",
    )
    add("--first-conv-only", action="store_true", help="prune one convolution in each block")
    options.epochs(parser, _FINE_TUNING)
    options.keep_float(parser)
    options.job(parser, "runs/pruned")


def _train(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--model", required=True, help=f"a name from `leanbeat models`, or {options.OWN_MODEL}")
    add("--out", type=values.path, required=True, help="for model.safetensors and report.json")
    add("--width", type=float, help="multiplies every channel count; the paper's is 1")
    add("--depth", type=int, help="HPRNet's blocks in a layer; the paper's is 4")
    add(
        "--set",
        type=values.setting,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="another setting of the architecture, such as attention=false; may be repeated",
    )
    add(
        "--task", help="the records and labels to learn, such as incart-aami (default: its paper's)"
    )
    add("--denoise", metavar="WAVELET", help="denoise the records first, with sym8 for example")
    options.epochs(parser, "may be a fraction, or 0 for random weights (default: its recipe)")
    options.split(parser, "its paper's split")
    options.fit(parser, "all cores")
    options.own_model(parser)


def _quantize(parser: ArgumentParser) -> None:
    options.model(parser, _GRAPH)
    parser.add_argument("--qat", action="store_true", help="fine-tune first, with int8's rounding")
    options.epochs(parser, "of that fine-tuning, which it implies (default: the model's recipe)")
    options.keep_float(parser)
    options.job(parser, "runs/quantized")


def _distill(parser: ArgumentParser) -> None:
    options.model(parser, f"the teacher: {_GRAPH}")
    add = parser.add_argument
    add("--student", metavar="NAME", help="from `leanbeat models` (default: convnet)")
    add("--width", type=float, help="of the student (default: at most a quarter of the teacher)")
    options.epochs(parser, "may be a fraction, or 0 for random weights (default: its recipe)")
    options.job(parser, "runs/distilled")


def _shrink(parser: ArgumentParser) -> None:
    options.model(parser, _GRAPH)
    add = parser.add_argument
    add("--max-bytes", type=values.size_bytes, metavar="SIZE", help="of weights; 64k is 64,000")
    add("--max-latency", type=values.latency_us, metavar="TIME", help="of one beat, such as 50us")
    for name, what in (("f1", "macro-F1"), ("sensitivity", "any class's sensitivity")):
        add(
            f"--max-{name}-drop",
            type=values.drop,
            default=getattr(Budget, f"max_{name}_drop"),
            metavar="FRACTION",
            help=f"of {what}, on validation beats (default: %(default)s)",
        )
    add(
        "--time-limit",
        type=values.duration_s,
        default="15m",
        metavar="TIME",
        help="of the search; exporting and scoring its choice come after (default: %(default)s)",
    )
    add(
        "--engine",
        choices=("native", "onnxruntime"),
        help="to measure on (default: native, for every candidate that compiles)",
    )
    add(
        "--methods",
        type=values.names,
        default=METHODS,
        metavar="NAMES",
        help=f"to try beside int8, in any order (default: {','.join(METHODS)})",
    )
    options.epochs(parser, "the most for each candidate (default: its recipe's, as time allows)")
    options.ray(parser, "the fits")
    options.job(parser, "runs/shrunk", "whichever count is quicker")


def _sweep(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--over",
        type=values.axis,
        action="append",
        required=True,
        metavar="OPTION=VALUES",
        help="such as fold=0,1,2,3,4; if repeated, every combination is run",
    )
    add("--out", type=values.path, default="runs/sweep", help="folder (default: %(default)s)")
    options.ray(parser, "the runs")
    add(
        "job",
        nargs=argparse.REMAINDER,
        metavar="-- COMMAND",
        help="train, prune, quantize or distill, with its arguments",
    )


def _export(parser: ArgumentParser) -> None:
    options.model(parser, _GRAPH)
    add = parser.add_argument
    add("--to", choices=("onnx", "native", "tensorrt"), required=True)
    add("--out", type=values.path, required=True, help="a file for onnx, else a folder")
    add("--precision", choices=("fp32", "fp16", "int8"), help="default: that of MODEL")
    add(
        "--kernels",
        choices=KERNELS,
        help="the best that the CPU to run the bundle has (default: this CPU's, or the target's)",
    )
    add(
        "--target",
        choices=TARGETS,
        help="also cross-compile the bundle, report its flash and RAM, and check it under QEMU",
    )
    add("--prefix", help="of the bundle's C symbols (default: leanbeat)")
    add(
        "--batch",
        type=values.number(int, 1, 256),
        metavar="N",
        help="the batch size to tune a TensorRT plan for; it takes 1 to 256 beats (default: 1)",
    )
    options.keep_float(parser)
    options.own_model(parser)


def _bench(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "models",
        metavar="MODEL",
        nargs="*",
        help=f"{_MODEL}, or {options.OWN_MODEL}; or a result file to merge in: what --json "
        "printed, a run's report.json or a kit's results.json",
    )
    add("--model", help="one more MODEL")
    add(
        "--engines",
        metavar="NAMES",
        help="among pytorch,onnxruntime,openvino,native, or on cuda pytorch,onnxruntime,tensorrt, "
        "parted by commas; models are exported as needed (default: a file on the engines that "
        "take it, a name or a run on all)",
    )
    add("--device", choices=("cpu", "cuda"), help="default: cpu, or cuda if a MODEL is a kit")
    add("--threads", type=values.number(int, 1, 256), default=1, help="default: 1")
    add("--seconds", type=values.number(float, 0, 3600), default=2.0, help="for each (default: 2)")
    add("--profile", action="store_true", help="also time each native layer against its limit")
    add("--no-accuracy", action="store_true", help="measure only size and speed")
    add("--csv", type=values.path, metavar="FILE", help="also write the figures to this file")
    options.own_model(parser)


def _evaluate(parser: ArgumentParser) -> None:
    options.model(parser, _MODEL)
    parser.add_argument(
        "--end-to-end",
        action="store_true",
        help="from raw samples: detect the beats, and score them after the manner of ANSI/AAMI "
        "EC57. MODEL is then beatnet by default.",
    )
    options.split(parser, "the one that the model was trained under")
    options.own_model(parser)


def _classify(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "recording",
        type=values.path,
        metavar="RECORDING",
        help="WFDB, EDF, BDF, MATLAB, NumPy, CSV or text",
    )
    options.recording(parser)
    add(
        "--out",
        type=values.path,
        action="append",
        default=[],
        metavar="FILE",
        help="also write the beats: .csv, .json, or WFDB annotations as .ann, .atr or .qrs; may be "
        "repeated",
    )
    add(
        "--report",
        type=values.path,
        nargs="?",
        const=values.path("recording.html"),
        metavar="FILE",
        help="also write a page of the ECG with its labels (default: recording.html)",
    )


def _stream(parser: ArgumentParser) -> None:
    options.recording(parser)
    parser.add_argument(
        "--encoding",
        choices=("text", "int16", "float32"),
        default="text",
        help="of standard input; binary is little-endian, and of one lead (default: text)",
    )


def _report(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("runs", type=values.path, nargs="+", metavar="RUN", help="a run's folder or a result file")
    add("--out", type=values.path, default="report.html", help="file (default: %(default)s)")


def _reproduce(parser: ArgumentParser) -> None:
    add = parser.add_argument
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
    add("--out", type=values.path, help="folder (default: runs/papers/PAPER/BUDGET)")
    options.fit(parser, "all cores but one", seeded=False)


def _info(parser: ArgumentParser) -> None:
    options.model(parser, _MODEL)
    options.own_model(parser)


# Name, what it does, its own arguments, and those of an example.
_COMMANDS: tuple[tuple[str, str, Callable[[ArgumentParser], None] | None, str], ...] = (
    ("prune", "prune, fine-tune, quantise, export, verify and measure", _prune, "--ratio 0.9"),
    ("shrink", "find the best compression within a budget", _shrink, "hprnet --max-bytes 64k"),
    ("train", "fit a model", _train, "--model hprnet --width 0.125 --out runs/small"),
    ("quantize", "quantise to int8, export, verify and measure", _quantize, "hprnet"),
    ("distill", "teach a smaller network, export, verify and measure", _distill, "hprnet"),
    ("export", "build and verify one engine", _export, "hprnet --to native --out engine"),
    ("bench", "size, speed and accuracy side by side", _bench, "runs/pruned --csv bench.csv"),
    ("evaluate", "per-class scores on held-out beats", _evaluate, "runs/pruned/native"),
    ("classify", "find and label a recording's beats", _classify, "mitdb/100.hea --out beats.csv"),
    ("stream", "label beats live, from standard input to JSON lines", _stream, "--fs 130 < ecg"),
    ("sweep", "run a command over folds or settings", _sweep, "--over ratio=0.5,0.9 -- prune"),
    ("reproduce", "a paper's experiments, beside its figures", _reproduce, "spp-net"),
    ("report", "write runs up as one HTML page", _report, "runs/pruned --out report.html"),
    ("info", "what a model is, and its size", _info, "hprnet-published"),
    ("models", "list the named models", None, "--json"),
    ("data", "find or download MIT-BIH, and count its beats", None, "--data ~/physionet"),
)


def _settle_model(args: argparse.Namespace, parser: ArgumentParser) -> None:
    """MODEL may stand alone or follow --model."""
    if args.command == "bench":
        args.models += [args.model] * (args.model is not None)
        if not args.models:
            parser.error("give a MODEL")
    elif "given" in args:
        if None not in (args.given, args.model):
            parser.error("give MODEL or --model, and not both")
        default = "hprnet" if args.command == "prune" else None
        default = options.GATEWAY_MODEL if getattr(args, "end_to_end", False) else default
        args.model = next((m for m in (args.given, args.model) if m is not None), default)
        if args.model is None:
            parser.error("give a MODEL")
    if args.command == "prune" and args.ratio is None:
        if args.pattern != "2:4":
            parser.error("give --ratio, such as 0.9")
        args.ratio = 0.5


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
            arguments(command)
        if name not in ("models", "classify", "stream", "sweep"):
            own = ", WFDB records, or windows as .npz or CSV" * (name not in ("data", "reproduce"))
            command.add_argument(
                "--data",
                type=values.path,
                metavar="PATH",
                help=f"the database's folder{own} (default: $LEANBEAT_DATA, the cache, a download)",
            )
        json = "changes nothing" if name == "stream" else "print one JSON document"
        command.add_argument("--json", action="store_true", help=json)
    args = parser.parse_args(argv)
    _settle_model(args, commands.choices[args.command])
    return args
