"""Running a program that was linked with a port: on this CPU if it can, or else under QEMU."""

from __future__ import annotations

import platform
import re
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

from leanbeat.base.errors import InputError, LeanbeatError
from leanbeat.deploy.native.targets.table import Target

# The files of c/port.h.
_INPUT, _OUTPUT = "input.bin", "output.bin"
_PROGRAM = "program"
_STATUSES = {  # its exit statuses
    10: "its input or output was cut short",
    11: "the engine refused the weights",
    12: "the CPU lacks those kernels",
    13: "the beats have the wrong length",
    14: "the model is too large for its memory",
    15: "the CPU faulted",
}


def _native(target: Target, cpu: str | None) -> bool:
    return cpu is None and target.triple.startswith(f"{platform.machine()}-{sys.platform}-")


def _emulator(target: Target) -> str | None:
    found = shutil.which(target.emulator) or shutil.which(f"{target.emulator}-static")
    return found and str(Path(found).absolute())


def missing_emulator(target: Target, cpu: str | None = None) -> str | None:
    """Why this machine cannot run the target's programs, and the fix; None if it can."""
    if _native(target, cpu) or _emulator(target):
        return None
    return f"{target.emulator} was not found: install the Debian package {target.package}"


class Machine:
    """`cpu` is one of QEMU's. Without it, this machine's own runs the program if it can.

    With `counting`, a board's clock follows the instructions that it has executed.
    """

    def __init__(self, target: Target, cpu: str | None = None, *, counting: bool = False) -> None:
        if cpu is not None and not re.fullmatch(r"\w[\w.-]*", cpu):
            raise InputError(f"{cpu!r} is not a CPU's name: see `{target.emulator} -cpu help`")
        if missing := missing_emulator(target, cpu):
            raise InputError(missing)
        self._target = target
        self.emulator = None if _native(target, cpu) else target.emulator
        self._command = []
        if self.emulator:
            self._command = [str(_emulator(target)), *(["-cpu", cpu] if cpu else [])]
        if counting:
            # 64 ns an instruction is more than a tick of either board's clock, so none is missed.
            self._command += ["-icount", "shift=6"]
        if target.board:
            self._command += [
                *("-machine", target.board, "-nodefaults", "-no-reboot"),
                *("-display", "none", "-monitor", "none", "-serial", "none", "-nic", "none"),
                *("-semihosting-config", "enable=on,target=native", "-kernel"),
            ]

    def _failure(self, done: subprocess.CompletedProcess[str]) -> str:
        if done.returncode < 0:
            return signal.strsignal(-done.returncode) or f"signal {-done.returncode}"
        last_words = done.stderr.strip().rpartition("\n")[2]
        return _STATUSES.get(done.returncode) or last_words or f"status {done.returncode}"

    def run(self, program: bytes, request: bytes, timeout_s: float) -> bytes:
        """What `program` writes when it is given `request`."""
        what = f"the {self._target.name} build"
        with tempfile.TemporaryDirectory(prefix="leanbeat-") as name:
            folder = Path(name)
            (folder / _INPUT).write_bytes(request)
            (folder / _PROGRAM).write_bytes(program)
            (folder / _PROGRAM).chmod(0o700)
            try:
                done = subprocess.run(
                    [*self._command, f"./{_PROGRAM}"],
                    cwd=folder,
                    stdin=subprocess.DEVNULL,
                    capture_output=True,
                    errors="replace",
                    timeout=timeout_s,
                    check=False,
                )
            except subprocess.TimeoutExpired:
                raise LeanbeatError(
                    f"{what} was stopped after {timeout_s:g} s: try again on a less busy machine"
                ) from None
            except OSError as error:
                raise LeanbeatError(
                    f"{what} does not start ({error.strerror}): "
                    "set TMPDIR to a folder that programs may run from"
                ) from error
            if done.returncode or not (folder / _OUTPUT).exists():
                where = f"under {self.emulator}" if self.emulator else "on this CPU"
                raise LeanbeatError(f"{what} failed {where}: {self._failure(done)}")
            return (folder / _OUTPUT).read_bytes()
