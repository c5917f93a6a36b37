"""A text in any usual encoding, and its first lines."""

from __future__ import annotations

import codecs
import io
import re
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

from leanbeat.base.files import decode
from leanbeat.ecg.recordings.text.layout import LONG_ROW, MAX_COLUMNS
from leanbeat.ecg.recordings.text.rows import MAX_LINE_CHARS

_PIECE_BYTES = 2**18
_HEAD_CHARS = 2**21


def decoded(contents: Iterator[bytes]) -> Iterator[str]:
    """UTF-32, UTF-16 with or without its mark, or else UTF-8 whose stray bytes are kept."""
    start = b""
    while len(start) < 2 and (content := next(contents, b"")):
        start += content
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        decoder = codecs.getincrementaldecoder("utf-32")("replace")
    elif start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        decoder = codecs.getincrementaldecoder("utf-16")("replace")
    elif b"\0" in start[:2]:
        decoder = codecs.getincrementaldecoder("utf-16-le" if start[0] else "utf-16-be")("replace")
    else:
        decoder = codecs.getincrementaldecoder("utf-8-sig")("surrogateescape")
    newlines = io.IncrementalNewlineDecoder(decoder, translate=True)
    yield from map(newlines.decode, chain([start], contents))
    yield newlines.decode(b"", final=True)


def file_pieces(path: Path) -> Iterator[str]:
    with path.open("rb") as stream:
        yield from decoded(iter(lambda: stream.read(_PIECE_BYTES), b""))


def whole_text(path: Path) -> str:
    return "".join(file_pieces(path))


class Head:
    """The first lines, taken one at a time so that a pipe is never asked for more."""

    def __init__(self, pieces: Iterator[str]) -> None:
        self.lines: list[str] = []
        self.chars = 0
        self.ended = False  # there are no more lines, or no more are wanted
        self.long_row = ""  # the start of a line of samples that may never end
        self._pieces, self._held, self._at = pieces, "", 0

    def take(self) -> None:
        while not self.ended:
            long_row = LONG_ROW.match(self._held, self._at)
            named = self.lines and len(re.split(r"[\s,;|]+", self.lines[-1])) > MAX_COLUMNS
            if long_row and not named:
                self.long_row, self.ended = long_row[0], True
            elif (end := self._held.find("\n", self._at)) >= 0:
                self.lines.append(self._held[self._at : end])
                self.chars += end + 1 - self._at
                self._at, self.ended = end + 1, self.chars > _HEAD_CHARS
                return
            elif len(self._held) - self._at > MAX_LINE_CHARS:
                self.ended = True
            elif (piece := next(self._pieces, None)) is None:
                self.lines += filter(None, [self._held[self._at :]])
                self._at, self.ended = -1, True
            else:
                self._held, self._at = self._held[self._at :] + piece, 0

    def take_up_to(self, lines: int) -> None:
        while len(self.lines) < lines and not self.ended:
            self.take()

    def above(self, start: int) -> list[str]:
        lines = self.lines[:start]
        return [decode(line[:20_000].encode(errors="surrogateescape")) for line in lines]

    def text_from(self, start: int) -> Iterator[str]:
        if self._at < 0:
            return iter(["\n".join(self.lines[start:])])
        taken = "".join(f"{line}\n" for line in self.lines[start:])
        return chain([taken + self._held[self._at :]], self._pieces)
