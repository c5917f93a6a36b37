"""The groups of options that several commands share."""

from __future__ import annotations

from argparse import ArgumentParser

from leanbeat.cli import values
from leanbeat.ecg.splits import PROTOCOLS
from leanbeat.ecg.windows.cut import SCALINGS

OWN_MODEL = "package.module:factory"
GATEWAY_MODEL = "beatnet"


def model(parser: ArgumentParser, what: str) -> None:
    parser.add_argument("given", metavar="MODEL", nargs="?", help=f"{what}, or {OWN_MODEL}")
    parser.add_argument("--model", help="the same as MODEL")


def recording(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--model", default=GATEWAY_MODEL, help="a name or a path (default: %(default)s, in int8)")
    add("--fs", type=float, metavar="HZ", help="the sampling rate, where the input gives none")
    add("--lead", metavar="NAME", help="or its number (default: the model's own, II, or any ECG)")


def own_model(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("a network or an ONNX file of your own").add_argument
    add("--weights", type=values.path, metavar="FILE", help="safetensors, or a state dict")
    add(
        "--shape",
        type=values.shape,
        metavar="LEADS,SAMPLES",
        help="of one window (default: as in the file of windows, else 1,128)",
    )
    add(
        "--classes",
        type=values.names,
        metavar="NAMES",
        help="of its outputs, in order (default: numbers; for records, N,S,V,F and Q)",
    )
    add(
        "--fs",
        type=values.number(float, 1, 10_000),
        metavar="HZ",
        help="the rate to cut records at (default: that which makes a window 1.42 s long)",
    )
    add(
        "--before",
        type=values.number(int, 0, 2**16),
        metavar="SAMPLES",
        help="ahead of the R peak (default: five eighths of the window)",
    )
    add("--lead", type=values.names, metavar="NAMES", help="of the records (default: MLII or V5)")
    add("--scaling", choices=SCALINGS, help="of each window cut from records (default: z-score)")


def fit(parser: ArgumentParser, threads: str, *, seeded: bool = True) -> None:
    add = parser.add_argument_group("the fit").add_argument
    add("--threads", type=values.number(int, 1, 256), help=f"default: {threads}")
    if seeded:
        add("--seed", type=values.number(int, 0, 2**32 - 1), default=0, help="default: 0")
    add("--device", choices=("auto", "cpu", "cuda"), default="auto", help="default: CUDA if any")
    add(
        "--precision",
        choices=("auto", "fp32", "mixed"),
        default="auto",
        help="default: mixed where that is faster",
    )


def epochs(parser: ArgumentParser, what: str) -> None:
    parser.add_argument("--epochs", type=values.number(float, 0, 10_000), help=what)


def split(parser: ArgumentParser, default: str) -> None:
    parser.add_argument("--protocol", choices=PROTOCOLS, help=f"default: {default}")
    parser.add_argument(
        "--fold", type=int, help="of the intra protocol: the held-out fold, or the 70/30 draw"
    )


def job(parser: ArgumentParser, out: str, threads: str = "all cores but one") -> None:
    """Of the commands that leave a run's folder."""
    add = parser.add_argument
    add("--out", type=values.path, default=values.path(out), help="folder (default: %(default)s)")
    add("--float16", action="store_true", help="also write model.fp16.onnx, for GPUs")
    split(parser, "the model's own; intra for data of your own")
    fit(parser, threads)
    own_model(parser)


def keep_float(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--keep-float",
        type=values.names,
        default=(),
        metavar="LAYERS",
        help="to leave out of int8, such as stem,head or layers.0; `auto` finds the sensitive ones",
    )


def ray(parser: ArgumentParser, what: str) -> None:
    parser.add_argument(
        "--ray",
        nargs="?",
        const="local",
        metavar="ADDRESS",
        help=f"run {what} as Ray tasks: on a cluster of this machine alone, or at ADDRESS",
    )
