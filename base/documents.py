"""A command's result as JSON, in pieces, so that a long list never has to be held whole."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class LongList:
    """A value of a result. Each call of `parts` goes through its items, as lists of JSON texts."""

    parts: Callable[[], Iterable[list[str]]]


def json_pieces(result: Any) -> Iterator[str]:
    items = result.items() if isinstance(result, dict) else ()
    lists = {key: value for key, value in items if isinstance(value, LongList)}
    rest = {key: value for key, value in items if key not in lists} if lists else result
    text = json.dumps(rest, indent=1)
    yield text.removesuffix("\n}") if lists else text
    for key, long in lists.items():
        yield f",\n {json.dumps(key)}: ["
        for index, part in enumerate(filter(None, long.parts())):
            yield "," * (index > 0) + "\n  " + ",\n  ".join(part)
        yield "\n ]"
    yield "\n}\n" if lists else "\n"
