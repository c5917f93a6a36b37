"""What a machine has of NVIDIA's software, and the command that installs what fits it.

Nothing here needs any of that software, since it is asked when something is wrong with it.
"""

from __future__ import annotations

import contextlib
import ctypes
import platform
import re
import sys
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path

CLASSIC, RTX = "tensorrt", "tensorrt_rtx"
TITLES = {CLASSIC: "TensorRT", RTX: "TensorRT for RTX"}
_JETPACKS = {32: 4, 34: 5, 35: 5, 36: 6, 38: 7}  # by the release of Jetson Linux
_NEWEST_CUDA = 13  # that there are packages for. A newer driver runs them too.
_BINDINGS = ("cuda-bindings", "cuda-python")  # the second is the name up to CUDA 12.6


@dataclass(frozen=True)
class Machine:
    python: tuple[int, int]
    cuda: tuple[int, int] | None  # the newest that the driver runs; None with no driver
    driver: str  # its own version, where the system tells
    jetson_linux: tuple[int, int] | None  # None on anything but a Jetson
    packages: dict[str, str]  # the version of each of CUDA's and TensorRT's

    @property
    def _major(self) -> int:
        return min(self.cuda[0], _NEWEST_CUDA) if self.cuda else _NEWEST_CUDA

    @property
    def platform(self) -> str:
        if self.cuda is None:
            found = "no NVIDIA driver"
        else:
            found = f"NVIDIA's driver {self.driver}".strip() + " for CUDA {}.{}".format(*self.cuda)
        if self.jetson_linux:
            jetpack = _JETPACKS.get(self.jetson_linux[0], "of unknown release")
            found += ", on JetPack {} (Jetson Linux {}.{})".format(jetpack, *self.jetson_linux)
        return found

    def bindings_fix(self) -> str:
        if self.cuda is None:
            return "run `pip install cuda-bindings`, with `==12.*` after it for a CUDA 12 driver"
        if self._major < 12:
            return "run `pip install cuda-python==11.8.2`"
        if self.python < (3, 10):
            return "run `pip install 'cuda-python==12.3.*'`"
        return f"run `pip install 'cuda-bindings=={self._major}.*'`"

    def library_fix(self, name: str) -> str:
        package = name.replace("_", "-")
        if self.jetson_linux and self.jetson_linux < (35, 2):
            return "upgrade to JetPack 5.1 or later"
        if self.jetson_linux:
            return (
                "run `sudo apt install python3-libnvinfer` for JetPack's own TensorRT, and use "
                "the system's Python, or a venv made with --system-site-packages"
            )
        if self.cuda is None:
            return f"run `pip install {package}-cu13`, or `{package}-cu12` for a CUDA 12 driver"
        if name == RTX and self._major < 12:
            return "upgrade the driver to one for CUDA 12 or later"
        # Packages for two CUDA versions hold the same files, so the other's must go first.
        others = [own for own, cuda in self._builds(name).items() if cuda != self._major]
        if others and package in self.packages:
            others.insert(0, package)
        removal = f"pip uninstall -y {' '.join(others)} && " if others else ""
        return f"run `{removal}pip install {package}-cu{self._major}`"

    def _builds(self, name: str) -> dict[str, int]:
        """A library's installed packages, each with the CUDA version that it is for."""
        found = (re.match(rf"{name.replace('_', '-')}-cu(\d+).*", own) for own in self.packages)
        return {match[0]: int(match[1]) for match in found if match}

    def _misfit(self, what: str, cuda: int, fix: str) -> str | None:
        if self.cuda is None or cuda <= self.cuda[0]:
            return None
        return f"{what} is for CUDA {cuda}, and this machine has {self.platform}: {fix}"

    def bindings_misfit(self) -> str | None:
        name = next((own for own in _BINDINGS if own in self.packages), None)
        if name is None:
            return None
        version = self.packages[name]
        return self._misfit(f"{name} {version}", int(version.split(".")[0]), self.bindings_fix())

    def library_misfit(self, name: str) -> str | None:
        cuda = max(self._builds(name).values(), default=0)
        return self._misfit(f"the installed {TITLES[name]}", cuda, self.library_fix(name))


def _driver_cuda() -> tuple[int, int] | None:
    version = ctypes.c_int()
    try:
        driver = ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
        failed = driver.cuDriverGetVersion(ctypes.byref(version))
    except (OSError, AttributeError):
        return None
    return None if failed else (version.value // 1000, version.value % 1000 // 10)


def _found_in(path: str, pattern: str) -> tuple[str, ...]:
    with contextlib.suppress(OSError):
        if match := re.search(pattern, Path(path).read_text(errors="replace")):
            return match.groups()
    return ()


def _packages() -> dict[str, str]:
    names = [*_BINDINGS]
    for library in ("tensorrt", "tensorrt-rtx"):
        builds = (f"{library}-cu{cuda}" for cuda in range(11, _NEWEST_CUDA + 1))
        names += [library, *(own + part for own in builds for part in ("", "-bindings", "-libs"))]
    found = {}
    for name in names:
        with contextlib.suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found


def this_machine() -> Machine:
    jetson = _found_in("/etc/nv_tegra_release", r"R(\d+) .*REVISION: (\d+)")
    return Machine(
        python=sys.version_info[:2],
        cuda=_driver_cuda(),
        driver="".join(_found_in("/proc/driver/nvidia/version", r"\s(\d+\.\d+(?:\.\d+)?)\s")),
        jetson_linux=(int(jetson[0]), int(jetson[1])) if jetson else None,
        packages=_packages(),
    )


def system() -> str:
    return f"{platform.system()} {platform.machine()}"
