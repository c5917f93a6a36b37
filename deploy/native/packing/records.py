"""The header and the layers of weights.bin, field by field as in the runtime's structures."""

from __future__ import annotations

import struct
from typing import NamedTuple

MAGIC = b"LBAT"
FORMAT = 4
NONE, IN_FILE, SIZED = 0xFFFFFFFF, 0x80000000, 0x40000000
FLOAT_ARRAYS = ("affine", "rows", "steps", "index", "values")
INT_ARRAYS = ("bias", "scales", "steps", "index", "values")
_HEADER = struct.Struct("<4s10I")
_FLOATS = struct.Struct("<20I5f2IfI")
_INTEGERS = struct.Struct("<16I4h11I")
HEADER_SIZE, SIZE = _HEADER.size, _FLOATS.size
CHECKED_FROM = 12  # the checksum is of all that follows it


def is_earlier(file: bytes) -> bool:
    return file[:4] == MAGIC and 1 <= int.from_bytes(file[4:8], "little") < FORMAT


class Header(NamedTuple):
    """lb_header"""

    magic: bytes = MAGIC
    format: int = FORMAT
    checksum: int = 0
    size: int = 0
    layers: int = 0
    scratch: int = 0
    stage: int = 0
    input: int = NONE
    input_size: int = 0
    output: int = 0
    output_size: int = 0

    @classmethod
    def read(cls, file: bytes) -> Header:
        return cls(*_HEADER.unpack_from(file))

    def pack(self) -> bytes:
        return _HEADER.pack(*self)


class FloatRecord(NamedTuple):
    """lb_layer. Only earlier formats use `zero`, `per_unit` and `mirrored`."""

    op: int
    input: int
    residual: int
    output: int
    channels: int
    length: int
    out_channels: int
    out_length: int
    taps: int
    stride: int
    dilation: int
    padding: int
    tile: int = 1
    int8: int = 0
    zero: int = 0
    affine: int = NONE
    rows: int = NONE
    steps: int = NONE
    index: int = NONE  # type: ignore[assignment]
    values: int = NONE
    low: float = 0.0
    high: float = 0.0
    sum_low: float = 0.0
    sum_high: float = 0.0
    per_unit: float = 0.0
    span: int = 1
    function: int = 0
    alpha: float = 0.0
    mirrored: int = 0

    @classmethod
    def read(cls, record: bytes) -> FloatRecord:
        return cls(*_FLOATS.unpack(record))

    def pack(self) -> bytes:
        return _FLOATS.pack(*self)


def int_record(*fields: int) -> bytes:
    """lb_int_layer"""
    return _INTEGERS.pack(*fields)
