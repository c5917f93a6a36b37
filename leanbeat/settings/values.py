"""Reading an argument's text: numbers, paths, and sizes and times with their units."""

from __future__ import annotations

import json
import math
import os
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from leanbeat.base.errors import InputError
from leanbeat.ecg.outputs import KINDS

_BYTES = {"": 1, "b": 1, "k": 1e3, "kb": 1e3, "kib": 2**10, "m": 1e6, "mb": 1e6, "mib": 2**20}
_MICROSECONDS = {"ns": 1e-3, "us": 1, "\N{GREEK SMALL LETTER MU}s": 1, "ms": 1e3, "s": 1e6}
_SECONDS = {"": 1, "s": 1, "m": 60, "min": 60, "h": 3600}


def number(kind: type, least: float, most: float) -> Callable[[str], Any]:
    def convert(text: str) -> Any:
        try:
            value = kind(text)
        except ValueError:
            value = math.nan
        if not least <= value <= most:
            noun = "a whole number" if kind is int else "a number"
            raise InputError(f"{text!r} is not {noun} from {least} to {most}")
        return value

    return convert


def _plain(kind: type, wanted: str) -> Callable[[str], Any]:
    """For a number whose limits are checked where it is used."""

    def convert(text: str) -> Any:
        try:
            return kind(text)
        except ValueError:
            raise InputError(f"{text!r} is not {wanted}") from None

    return convert


real, whole = _plain(float, "a number"), _plain(int, "a whole number")
ratio = _plain(float, "a fraction such as 0.9")


def drop(text: str) -> float:
    """A fraction, or a percentage with its sign."""
    try:
        value = float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ValueError:
        value = math.nan
    if not 0 <= value <= 1:
        raise InputError(f"{text!r} is not a fraction from 0 to 1: one point is 0.01, or 1%")
    return value


def _with_unit(units: Mapping[str, float], wanted: str) -> Callable[[str], float]:
    def convert(text: str) -> float:
        found = re.fullmatch(r"\s*(\d{1,12}\.?\d*|\.\d+)\s*(\D*?)\s*", text.casefold())
        if not found or found[2] not in units or not float(found[1]):
            raise InputError(f"{text!r} is not {wanted}")
        return float(found[1]) * units[found[2]]

    return convert


size_bytes = _with_unit(_BYTES, "a size such as 64k, 64KiB or 1.5MB")
count = _with_unit({"": 1, "k": 1e3, "m": 1e6}, "a count such as 500k or 2M")
latency_us = _with_unit(_MICROSECONDS, "a time with its unit, such as 50us or 1.5ms")
duration_s = _with_unit(_SECONDS, "a time such as 90s, 15m or 2h")


def path(text: str) -> Path:
    if not text:
        raise InputError("the path is empty")
    return Path(os.path.expanduser(text))


def names(text: str) -> tuple[str, ...]:
    found = tuple(name.strip() for name in text.split(","))
    if "" in found or len(set(found)) < len(found):
        raise InputError(f"{text!r} is not a list of different names, parted by commas")
    return found


def kinds(text: str) -> tuple[str, ...]:
    found = tuple(name.strip() for name in text.split(","))
    if not set(found) <= KINDS.keys():
        raise InputError(f"invalid choice {text!r}: use one of {', '.join(KINDS)} for each output")
    return found


def shape(text: str) -> tuple[int, int]:
    found = re.fullmatch(r"\(?([1-9]\d{0,8}) *[,x] *([1-9]\d{0,8})\)?", text.strip())
    if not found:
        raise InputError(f"{text!r} is not LEADS,SAMPLES, such as 1,187")
    return int(found[1]), int(found[2])


def setting(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not name or not equals:
        raise InputError(f"{text!r} is not NAME=VALUE, such as plain=true")
    try:
        return name, json.loads(value.lower())
    except (ValueError, RecursionError):
        return name, value


def axis(text: str) -> tuple[str, tuple[str, ...]]:
    name, equals, values = text.partition("=")
    if not equals or not re.fullmatch(r"[a-z][a-z0-9-]*", name):
        raise InputError(f"{text!r} is not OPTION=VALUES, such as fold=0,1,2")
    return name, names(values)
