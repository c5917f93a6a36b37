"""The channels that a recorder lists above its table, apart from the columns that hold them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

from leanbeat.ecg.recordings.leads import UNIT_WORD, impersonal, is_ecg

_KEYED = re.compile(r"\W*(?P<key>[^\W\d][\w ]{0,24}?) *(?::=|[:=,;|\t])[\s,;|]*(?P<values>.*)")
_SIGNAL = r"(channel|signal|sensor|column)"
_NAMES = rf"({_SIGNAL}|lead)?[ _]?(label|title|name)s?|{_SIGNAL}s?|leads"
_UNITS = rf"(y[ _]|channel ?|signal ?)?({UNIT_WORD})[ _]?(names?|labels?)?"
_NUMBERED = r"(ch|chan|channel|column|signal)[ _]?\d+( name| label)?"
_COUNT = re.compile(r"\d+ channels?", re.IGNORECASE)
_OPENSIGNALS_LIST = re.compile(r"\b(column|label|sensor): *\[([^\]]*)\]")


@dataclass(frozen=True)
class Channel:
    name: str  # all that is known of it, to choose by
    shown: str  # as outputs and messages call it
    unit: str = ""


def _items(text: str) -> list[str]:
    text = text.strip("[] \t,;|")
    return [item.strip("' ") for item in re.split("[,;|\t]", text)] if text else []


def _named(names: Sequence[str], units: Sequence[str]) -> list[Channel]:
    units = units if len(units) == len(names) else [""] * len(names)
    return [Channel(name, impersonal(name), unit) for name, unit in zip(names, units, strict=True)]


def _opensignals(lines: Sequence[str]) -> list[Channel]:
    """A line of JSON gives each device's columns, and the sensor on each of its inputs."""
    lists: dict[str, list[list[str]]] = {"column": [], "label": [], "sensor": []}
    for line in lines:
        for key, items in _OPENSIGNALS_LIST.findall(line):
            lists[key].append(_items(items))
    channels = []
    for columns, labels, sensors in zip(*lists.values(), strict=False):
        inputs = dict(zip(labels, sensors, strict=False))
        if not inputs.keys() <= set(columns):  # the labels were edited; the inputs come last
            inputs = dict(zip(columns[-len(sensors) :], sensors, strict=False))
        for column in columns:
            sensor = inputs.get(column, "status")
            channels.append(Channel(f"{sensor} {column}", impersonal(column)))
    return channels


def _acqknowledge(lines: Sequence[str]) -> list[Channel]:
    """After `2 channels` come two lines for each: its name, and its unit."""
    bare = [line.strip(" \t,;|") for line in lines]
    for place, line in enumerate(bare):
        if _COUNT.fullmatch(line):
            count = int(line.split()[0])
            listed = bare[place + 1 : place + 1 + 2 * count]
            if len(listed) == 2 * count:
                return _named(listed[::2], listed[1::2])
    return []


def _keyed(lines: Sequence[str]) -> list[Channel]:
    """Such as `Labels:= ECG`, `ChannelTitle=` over `UnitName=`, or `Channel 1: ECG (mV)`."""
    names, units, numbered = list[str](), list[str](), list[str]()
    for found in filter(None, map(_KEYED.fullmatch, lines)):
        key, items = found["key"].casefold(), _items(found["values"])
        if re.fullmatch(_NAMES, key) and key != "name" and any(map(is_ecg, items)):
            names = items
        elif re.fullmatch(_UNITS, key):
            units = items
        elif re.fullmatch(_NUMBERED, key):
            numbered.append(" ".join(items))
    names = names or (numbered if any(map(is_ecg, numbered)) else [])
    return _named(names or [""] * len(units), units)


def listed_channels(above: Sequence[str]) -> list[Channel]:
    """In the order of their columns. They have no names where only their units are listed."""
    lines = [line.replace('"', "") for line in above]
    return _opensignals(lines) or _acqknowledge(lines) or _keyed(lines)


def is_count_row(above: Sequence[str], line: str) -> bool:
    """Whether `line` is AcqKnowledge's row of each channel's length, which looks like samples."""
    counts = re.fullmatch(r'[\s,;|"]*([1-9]\d\d+( samples)?([\s,;|"]+|$))+', line)
    headed = above and re.search(r"\bCH\d", above[-1])
    return bool(counts and headed and _acqknowledge([own.replace('"', "") for own in above]))
