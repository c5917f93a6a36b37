"""The machine and the versions that a figure was measured on."""

from __future__ import annotations

import contextlib
import os
import platform
from functools import cache
from importlib import metadata
from typing import Any

import cpuinfo
import psutil

_PACKAGES = ("leanbeat", "torch", "onnxruntime", "openvino", "ai-edge-litert", "numpy")
_FLAGS = ("avx2", "avx512f", "avx512_vnni", "avx_vnni", "avx512_bf16", "amx_int8", "asimddp")


def cores() -> int:
    """How many this process may use, not counting hyper-threads."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(allowed or 1, psutil.cpu_count(logical=False) or allowed or 1)


def working_threads() -> int:
    """All cores but one. Threads that wait for each other after every small layer become several
    times slower than one thread as soon as anything else, or another tenant, wants a core.

    torchrun's processes share them."""
    return max(1, (cores() - 1) // int(os.environ.get("LOCAL_WORLD_SIZE", 1)))


_cpu_info = cache(cpuinfo.get_cpu_info)  # it takes a second


def describe_machine() -> dict[str, Any]:
    info = _cpu_info()
    versions = {"python": platform.python_version()}
    for package in _PACKAGES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    cpu = info.get("brand_raw") or platform.processor() or platform.machine()
    if "family" in info and "model" in info:  # a virtual machine's brand can be just "AMD EPYC"
        cpu += f" (family {info['family']}, model {info['model']})"
    return {
        "cpu": cpu,
        "instructions": [flag for flag in _FLAGS if flag in info.get("flags", ())],
        "cores": cores(),
        "memory_bytes": psutil.virtual_memory().total,
        "system": f"{platform.system()} {platform.machine()}",
        "versions": versions,
    }
