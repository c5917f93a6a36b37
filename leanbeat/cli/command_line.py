"""The command that repeats a run, whether that was started from a shell or from Python."""

from __future__ import annotations

import shlex
from argparse import Namespace

_NOT_OPTIONS = ("command", "given", "model", "json")
_UNITS = {"max_latency": "us"}  # the others may go without theirs


def command_line(args: Namespace) -> str:
    """With its defaults spelled out, since a later release may have others."""
    model = args.model if isinstance(args.model, str) else f"<{type(args.model).__name__}>"
    words = ["leanbeat", args.command, "--model", model]
    for name, value in vars(args).items():
        if name == "set":
            words += [word for pair in value for word in ("--set", "{}={}".format(*pair).lower())]
        elif name not in _NOT_OPTIONS and value is not None and value is not False and value != ():
            text = ",".join(map(str, value)) if isinstance(value, tuple) else str(value)
            words.append(f"--{name.replace('_', '-')}")
            words += [] if value is True else [text + _UNITS.get(name, "")]
    return shlex.join(words)
