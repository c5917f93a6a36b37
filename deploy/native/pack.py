"""Writing a program as weights.bin, whose layout is in runtime/engine.h."""

from __future__ import annotations

import struct
import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from deploy.native.kernel import choose_kernel
from deploy.native.layer import Grid, Program
from deploy.native.layouts import OVERREAD
from deploy.native.plan import plan_scratch

MAGIC = b"LBAT"
FORMAT = 2
OPS = ("map", "max_pool", "mean_pool", "dense", "sparse", "integer", "lookup", "blocks")
NONE = 0xFFFFFFFF
SLACK = 16
_PREAMBLE = struct.Struct("<4s2I")  # lb_header, up to its checksum
_SIZES = struct.Struct("<8I")  # the rest of it
_LAYER = struct.Struct("<20I5f")
_ARRAYS = ("affine", "rows", "steps", "index", "values")


@dataclass(frozen=True)
class Packed:
    weights: bytes
    checksum: int
    scratch: int  # floats, with the slack for aligning them
    layers: list[dict[str, Any]]  # a line about each, for the manifest


def pack(program: Program, kernels: str) -> Packed:
    places, stage = plan_scratch(program)
    arrays_from = _PREAMBLE.size + _SIZES.size + _LAYER.size * len(program.layers)
    table, data, lines, stage_size = bytearray(), bytearray(), [], 0
    for layer in program.layers:
        op, tile, work, arrays = layer.op, 1, 0, {}
        affine, grid = layer.affine, Grid()
        if layer.weights is not None:
            kernel = choose_kernel(layer, layer.weights, kernels)
            op, tile, work, arrays = kernel.op, kernel.tile, kernel.multiply_adds, {**kernel.arrays}
            stage_size = max(stage_size, kernel.stage)
            if op in ("integer", "lookup"):
                # Their sums are of bytes, so turn them back into the input's units.
                assert layer.input.grid is not None and affine is not None
                grid = layer.input.grid
                scale, offset = affine[0] * grid.scale, grid.zero * layer.weights.sum(axis=(1, 2))
                affine = np.array([scale, affine[1] - scale * offset])
        if affine is not None and (affine != [[1], [0]]).any():
            arrays["affine"] = affine.astype("<f4")
        offsets, size_before = dict.fromkeys(_ARRAYS, NONE), len(data)
        for name, array in arrays.items():
            offsets[name] = arrays_from + len(data)
            data += array.tobytes()
            data += bytes(-len(data) % 4)

        source, out, window = layer.input, layer.output, layer.window
        residual = places[layer.residual.name] if layer.residual else NONE
        table += _LAYER.pack(
            OPS.index(op),
            *(places[source.name], residual, places[out.name]),
            *(source.channels, source.length, out.channels, out.length),
            *(window.taps, window.stride, window.dilation, window.padding),
            *(tile, layer.weights is not None and layer.weights.dtype == np.int8, grid.zero),
            *offsets.values(),
            *layer.bounds,
            *layer.sum_bounds,
            1 / grid.scale,
        )
        line = {"name": layer.name, "kernel": op, "output": [out.channels, out.length]}
        lines.append(line | {"bytes": len(data) - size_before, "multiply_adds": work})

    data += bytes(OVERREAD)
    sizes = _SIZES.pack(
        *(arrays_from + len(data), len(program.layers), stage + stage_size, stage),
        *(places[program.input.name], program.input.size),
        *(places[program.output.name], program.output.size),
    )
    checksum = zlib.crc32(data, zlib.crc32(sizes + table))
    weights = b"".join([_PREAMBLE.pack(MAGIC, FORMAT, checksum), sizes, table, data])
    return Packed(weights, checksum, stage + stage_size + SLACK, lines)
