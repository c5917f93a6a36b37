"""Which taps of a convolution can ever meet a sample, rather than only padding."""

from __future__ import annotations

from typing import NamedTuple


class Taps(NamedTuple):
    """A run of kernel taps, and the padding on each side that keeps the outputs the same."""

    first: int
    size: int
    padding: int


def output_length(length: int, kernel: int, stride: int, padding: int, dilation: int = 1) -> int:
    return (length + 2 * padding - dilation * (kernel - 1) - 1) // stride + 1


def dead_taps(
    length: int, outputs: int, kernel: int, stride: int, left_padding: int, dilation: int
) -> tuple[int, int]:
    """How many taps at each end of the kernel never meet one of the `length` samples."""
    left = -(((outputs - 1) * stride - left_padding) // dilation)
    right = kernel - 1 - (left_padding + length - 1) // dilation
    return max(0, left), max(0, right)


def live_taps(length: int, kernel: int, stride: int, padding: int, dilation: int = 1) -> Taps:
    """The taps to keep for an input of `length` samples."""
    outputs = output_length(length, kernel, stride, padding, dilation)
    dead_left, dead_right = dead_taps(length, outputs, kernel, stride, padding, dilation)
    both = min(dead_left, dead_right)
    # PyTorch pads both sides alike, so an uneven cut is taken only if it keeps the length.
    for left, right in ((dead_left, dead_right), (both, both)):
        taps = Taps(left, kernel - left - right, padding - left * dilation)
        if (
            taps.size > 0
            and taps.padding >= 0
            and output_length(length, taps.size, stride, taps.padding, dilation) == outputs
        ):
            return taps
    return Taps(0, kernel, padding)
