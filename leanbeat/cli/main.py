"""Running one command: its output, its errors and its exit status."""

from __future__ import annotations

import contextlib
import importlib
import os
import signal
import sys
from collections.abc import Sequence
from typing import NoReturn

BAD_INPUT, FAILED, INTERRUPTED = 2, 1, 130
_SHARED = ("train", "prune", "quantize", "distill")


def main(argv: Sequence[str] | None = None) -> int:
    from leanbeat import console
    from leanbeat.base.documents import json_pieces
    from leanbeat.base.errors import InputError, LeanbeatError, Unreachable
    from leanbeat.cli.arguments import UsageError, parse

    if sys.stderr is None:  # it was closed, and libraries take it for granted
        sys.stderr = open(os.devnull, "w")  # noqa: SIM115
    try:
        settings, as_json = parse(argv)
    except UsageError as error:
        console.remark(f"{error.program}: error: {error}")
        return BAD_INPUT
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        if int(os.environ.get("WORLD_SIZE", 1)) > 1 and settings.command not in _SHARED:
            raise InputError(
                f"torchrun shares out only {', '.join(_SHARED)}: run this command without it"
            )
        # Whatever a library prints must not end up in the JSON.
        with contextlib.redirect_stdout(sys.stderr):
            command = importlib.import_module(f"leanbeat.cli.commands.{settings.command}")
            result = command.run(settings)
        if result is None:  # one of torchrun's processes, other than the first
            return 0
        if settings.command == "stream":
            for lines in result:
                print(lines, end="", flush=True)
        elif as_json:
            sys.stdout.writelines(json_pieces(result))
            sys.stdout.flush()
        else:
            print(console.printable(command.show(result)), flush=True)
        if settings.command == "classify" and "error" in result:  # of some among many recordings
            raise InputError(result["error"])
        if settings.command != "shrink" or result["fits"]:
            return 0
        message, status = result["verdict"], FAILED
    except KeyboardInterrupt:
        resumes = settings.command not in ("classify", "stream")
        message = "interrupted" + "; the same command will carry on" * resumes
        status = INTERRUPTED
    except BrokenPipeError:  # the reader, `head` say, has what it wanted
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (LeanbeatError, OSError) as error:
        bad_input = InputError | Unreachable | FileNotFoundError | PermissionError
        message = f"error: {' '.join(str(error).split())}"
        status = BAD_INPUT if isinstance(error, bad_input) else FAILED
    finally:
        signal.signal(signal.SIGTERM, before)
        console.progress.close()
    console.remark(f"leanbeat {settings.command}: {message}")
    return status


def run_as(command: str) -> NoReturn:
    """For `python -m compress.prune` and its like."""
    raise SystemExit(main([command, *sys.argv[1:]]))
