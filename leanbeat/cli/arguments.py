"""From a command line to a job's settings. Each option is declared in `leanbeat.settings`."""

from __future__ import annotations

from argparse import ArgumentParser, ArgumentTypeError
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from leanbeat import __version__
from leanbeat.base.errors import InputError
from leanbeat.settings import engines, fitting, gateway
from leanbeat.settings.option import REQUIRED, Option, Settings, flag_of

# Each command's settings, what it does, and the arguments of an example.
COMMANDS: tuple[tuple[type[Settings], str, str], ...] = (
    (
        fitting.PruneSettings,
        "prune, fine-tune, quantise, export, verify and measure",
        "--ratio 0.9",
    ),
    (fitting.ShrinkSettings, "find the best compression within a budget", "hprnet --max-bytes 64k"),
    (fitting.TrainSettings, "fit a model", "--model hprnet --width 0.125 --out runs/small"),
    (fitting.QuantizeSettings, "quantise to int8, export, verify and measure", "hprnet"),
    (fitting.DistillSettings, "teach a smaller network, export, verify and measure", "hprnet"),
    (engines.ExportSettings, "build and verify one engine", "hprnet --to native --out engine"),
    (engines.BenchSettings, "size, speed and accuracy side by side", "runs/pruned --csv bench.csv"),
    (engines.EvaluateSettings, "per-class scores on held-out beats", "runs/pruned/native"),
    (
        gateway.ClassifySettings,
        "find the beats and episodes of recordings",
        "mitdb/100.hea --out beats.csv",
    ),
    (
        gateway.StreamSettings,
        "label beats live, from standard input to JSON lines",
        "--fs 130 < ecg",
    ),
    (
        fitting.SweepSettings,
        "run a command over folds or settings",
        "--over ratio=0.5,0.9 -- prune",
    ),
    (fitting.ReproduceSettings, "a paper's experiments, beside its figures", "spp-net"),
    (engines.ReportSettings, "write runs up as one HTML page", "runs/pruned --out report.html"),
    (gateway.SimulateSettings, "write a made-up recording to try", "--out ecg.csv"),
    (engines.InfoSettings, "what a model is, and its size", "hprnet-published"),
    (engines.ModelsSettings, "list the named models", "--json"),
    (engines.DataSettings, "find or download MIT-BIH, and count its beats", "--data ~/physionet"),
)


class UsageError(InputError):
    """Arguments that cannot be read. `program` is the command that they were meant for."""

    def __init__(self, program: str, message: str) -> None:
        super().__init__(f"{message} (see `{program} --help`)")
        self.program = program


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(self.prog, message)


def _keeping_message(read: Callable[[str], Any]) -> Callable[[str], Any]:
    def convert(text: str) -> Any:
        try:
            return read(text)
        except InputError as error:
            raise ArgumentTypeError(str(error)) from None

    return convert


def _add_option(add: Callable[..., object], name: str, default: Any, how: Option) -> None:
    flag = flag_of(name)
    given = {"help": how.help, "metavar": how.metavar, "choices": how.choices}
    value: dict[str, Any] = given | {"type": _keeping_message(how.read)}
    if default is False:
        add(flag, action="store_true", help=how.help)
    elif how.place == "?":  # MODEL may stand alone or follow --model
        add("alone", nargs="?", **value)
        add(flag, help=f"the same as {how.metavar}")
    elif how.place:
        add(name, nargs=None if how.place == "1" else how.place, **value)
    elif default is REQUIRED or how.repeats:
        add(
            flag, action="append" if how.repeats else "store", required=default is REQUIRED, **value
        )
    else:
        add(flag, default=default, nargs=how.bare and "?", const=how.bare, **value)


def _add_options(parser: ArgumentParser, kind: type[Settings]) -> None:
    groups: dict[str | None, Any] = {None: parser}
    for name, (default, how) in kind.options().items():
        if how.group not in groups:
            groups[how.group] = parser.add_argument_group(how.group)
        _add_option(groups[how.group].add_argument, name, default, how)
    json = "changes nothing" if kind is gateway.StreamSettings else "print one JSON document"
    parser.add_argument("--json", action="store_true", help=json)


def _settings(kind: type[Settings], parsed: dict[str, Any]) -> Settings:
    given = {k: tuple(v) if isinstance(v, list) else v for k, v in parsed.items() if v is not None}
    if "alone" in given:
        if "model" in given:
            raise InputError("give MODEL or --model, and not both")
        given["model"] = given.pop("alone")
    if "alone" in parsed and "model" not in given and kind.options()["model"][0] is REQUIRED:
        raise InputError("give a MODEL")
    return kind(**given)


def parse(argv: Sequence[str] | None) -> tuple[Any, bool]:
    """The settings of the command that is named, and whether JSON is wanted."""
    parser = _Parser(
        prog="leanbeat",
        description="Train, compress and ship ECG beat classifiers. Not a medical device.",
        epilog="example: leanbeat prune --ratio 0.9",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"leanbeat {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for kind, job, example in COMMANDS:
        command = commands.add_parser(
            kind.command,
            help=job,
            description=f"{job[0].upper()}{job[1:]}.",
            epilog=f"example: leanbeat {kind.command} {example}",
            allow_abbrev=False,
        )
        command.set_defaults(kind=kind)
        _add_options(command, kind)
    known, rest = parser.parse_known_args(argv)
    parsed = vars(known)
    if "recordings" in parsed:  # argparse takes only those that stand together
        parsed["recordings"] = [*parsed["recordings"], *(Path(w) for w in rest if w[:1] != "-")]
        rest = [word for word in rest if word[:1] == "-"]
    if rest:
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    name, kind, as_json = (parsed.pop(key) for key in ("command", "kind", "json"))
    try:
        return _settings(kind, parsed), as_json
    except InputError as error:
        commands.choices[name].error(str(error))
