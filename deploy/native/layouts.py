"""A convolution's weights, laid out for each kernel (see runtime/geometry.h)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from deploy.native.layer import Layer

MAX_TILE = 64
BLOCK = 16
TABLE, LOOKUP_TILE = 128, 8
OVERREAD = 64
INDEX_LIMIT = 0xFFFF  # places in the stage, rows and steps are uint16
PAIR_LIMIT = 128  # two weights of one sign, times 255, must fit in 16 bits


@dataclass(frozen=True)
class Kernel:
    op: str  # "dense", "blocks", "sparse", "integer" or "lookup"
    tile: int
    stage: int  # floats
    arrays: dict[str, np.ndarray]  # by their field of lb_layer
    multiply_adds: int  # for one beat, with those on the zeros that pad slices, blocks and tiles


def round_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple


def _lines(layer: Layer, tile: int) -> tuple[int, int]:
    """lb_phases and lb_pitch."""
    reach = (layer.window.taps - 1) * layer.window.dilation
    return min(layer.window.stride, reach + 1), tile + reach // layer.window.stride


def stage_size(layer: Layer, tile: int) -> int:
    phases, pitch = _lines(layer, tile)
    return layer.input.channels * phases * pitch


def _kernel(op: str, layer: Layer, tile: int, arrays: dict[str, np.ndarray]) -> Kernel:
    stage = stage_size(layer, tile)
    if op == "integer":
        stage = round_up(stage + layer.input.size + OVERREAD, 4) // 4
    work = arrays["values"].size * round_up(layer.output.length, tile)
    return Kernel(op, tile, stage, arrays, work)


def dense(layer: Layer, weights: np.ndarray, tile: int) -> Kernel:
    padded = np.pad(weights, ((0, -len(weights) % BLOCK), (0, 0), (0, 0)))
    blocks = padded.reshape(-1, BLOCK, *weights.shape[1:])
    return _kernel("dense", layer, tile, {"values": blocks.transpose(0, 3, 2, 1)})


def _entries(layer: Layer, row: np.ndarray, tile: int) -> np.ndarray:
    """(non-zeros, 2): the place in the stage, and the value, of one output channel's weights."""
    channel, tap = np.nonzero(row)
    phases, pitch = _lines(layer, tile)
    shift, phase = np.divmod(tap * layer.window.dilation, layer.window.stride)
    return np.stack([(channel * phases + phase) * pitch + shift, row[channel, tap]], axis=1)


def filled_blocks(weights: np.ndarray) -> np.ndarray:
    """(slices, channels, taps): whether a block of output channels has any weight there."""
    return np.logical_or.reduceat(weights != 0, np.arange(0, len(weights), BLOCK))


def blocks(layer: Layer, weights: np.ndarray, tile: int) -> Kernel:
    filled = filled_blocks(weights)
    padded = np.pad(weights, ((0, -len(weights) % BLOCK), (0, 0), (0, 0)))
    index = np.concatenate([_entries(layer, own, tile)[:, 0] for own in filled])
    values = padded.reshape(-1, BLOCK, *weights.shape[1:]).transpose(0, 2, 3, 1)[filled]
    arrays = {"steps": filled.sum(axis=(1, 2)).astype("<u2"), "index": index.astype("<u2")}
    return _kernel("blocks", layer, tile, arrays | {"values": values})


def _paired(entries: np.ndarray) -> np.ndarray:
    """The entries in pairs that cannot saturate AVX2's multiply-add of bytes.

    The largest goes with the smallest, and zeros are added until every such pair is safe.
    """
    while True:
        entries = entries[np.argsort(entries[:, 1], kind="stable")]
        half = len(entries) // 2
        pairs = np.stack([entries[:half], entries[::-1][:half]], axis=1)
        if len(entries) % 2 == 0 and np.all(np.abs(pairs[:, :, 1].sum(axis=1)) <= PAIR_LIMIT):
            return pairs.reshape(-1, 2)
        entries = np.vstack([entries, (0, 0)])


def sliced(op: str, layer: Layer, weights: np.ndarray, tile: int) -> Kernel:
    rows = [_entries(layer, row, tile) for row in weights]
    height, depth = min(8, MAX_TILE // tile), 1
    if op == "integer":
        rows, height, depth = [_paired(row) for row in rows], 2 if tile < 32 else 1, 4
    order = sorted(range(len(rows)), key=lambda channel: -len(rows[channel]))
    steps, slices = [], []
    for first in range(0, len(order), height):
        members = [rows[channel] for channel in order[first : first + height]]
        padded = np.zeros((height, round_up(len(members[0]), depth), 2))
        for line, member in zip(padded, members, strict=False):
            line[: len(member)] = member
        steps.append(padded.shape[1] // depth)
        slices.append(padded.reshape(height, steps[-1], depth, 2).swapaxes(0, 1).reshape(-1, 2))
    index, values = np.concatenate(slices).T
    arrays = {"rows": np.array(order, "<u2"), "steps": np.array(steps, "<u2")}
    arrays |= {"index": index.astype("<u2"), "values": values.astype(weights.dtype)}
    return _kernel(op, layer, tile, arrays)


def lookup(layer: Layer, weights: np.ndarray) -> Kernel:
    order = np.argsort(-np.count_nonzero(weights, axis=(1, 2)), kind="stable")
    matrix = weights[order].swapaxes(1, 2).reshape(len(weights), -1)
    matrix = np.pad(matrix, ((0, -len(matrix) % BLOCK), (0, -matrix.shape[1] % TABLE)))
    # (tables, slices, rows, columns), and then each row with its non-zeros first
    cells = matrix.reshape(len(matrix) // BLOCK, BLOCK, -1, TABLE).transpose(2, 0, 1, 3)
    index = np.argsort(cells == 0, axis=3, kind="stable")
    steps = -(-np.count_nonzero(cells, axis=3) // 4)
    used = np.arange(TABLE // 4)[:, None] < steps[:, :, None, :]

    def in_steps(array: np.ndarray) -> np.ndarray:
        return array.reshape(*steps.shape, -1, 4).swapaxes(2, 3)[used]

    arrays = {"rows": order.astype("<u2"), "steps": steps.astype(np.uint8)}
    arrays["index"] = in_steps(index.astype(np.uint8))
    arrays["values"] = in_steps(np.take_along_axis(cells, index, axis=3))

    source, window, outputs = layer.input, layer.window, layer.output.length
    starts = TABLE * np.arange(len(steps))[:, None] + window.stride * source.channels * np.arange(
        outputs
    )
    starts -= window.padding * source.channels
    skips_padding = source.grid is not None and source.grid.zero == 0
    run = ((starts > -TABLE) & (starts < source.size)) | (not skips_padding)
    work = int(steps.max(axis=2).sum(axis=1) @ run.sum(axis=1).clip(1)) * BLOCK * 4
    positions = max((outputs - 1) * window.stride + window.taps, window.padding + source.length)
    stage = 4 * len(matrix) * LOOKUP_TILE + positions * source.channels + TABLE + source.size
    return Kernel("lookup", LOOKUP_TILE, round_up(stage, 4) // 4, arrays, work)
