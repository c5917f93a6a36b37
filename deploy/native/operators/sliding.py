"""How the window of a convolution or a pooling slides along each axis."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from leanbeat.deploy.native.layer import Window
from leanbeat.deploy.native.node import Node
from leanbeat.deploy.native.sizes import Dim, Size, Unsupported
from leanbeat.deploy.shapes import reaches, same_padding

MAX_STEP = 1 << 10  # as in check_layers.h


class Slide(NamedTuple):
    side: Dim  # of the input
    length: Dim  # of the output
    window: Window
    after: int = 0  # the padding at the end, which the last window may pass under `ceil_mode`

    @property
    def still(self) -> bool:
        """Whether each output meets the input at its own place, and no other."""
        one_tap = self.window.taps == 1 and not self.window.padding
        return one_tap and self.side == self.length and (self.window.stride == 1 or self.side == 1)


def steps_of(node: Node, count: int) -> tuple[list[int], list[int], list[int]]:
    """Its strides, its dilations and its pads, on the `count` axes after the channels."""
    node.across(*range(1, count + 2))
    options = node.attributes
    strides, dilations = (options.get(key, [1] * count) for key in ("strides", "dilations"))
    if not all(1 <= step <= MAX_STEP for step in strides + dilations):
        raise Unsupported(f"with a stride or dilation outside 1 to {MAX_STEP}")
    if min(pads := options.get("pads", [0, 0] * count)) < 0:
        raise Unsupported("with negative padding")
    return strides, dilations, pads


def slides(node: Node, taps: Sequence[int]) -> list[Slide]:
    options, sides, found = node.attributes, node.view().shape[2:], []
    strides, dilations, pads = steps_of(node, len(taps))
    mode = options.get("auto_pad", b"NOTSET")
    for axis, (side, reach) in enumerate(zip(sides, reaches(options, taps), strict=True)):
        stride, (before, after) = strides[axis], pads[axis :: len(taps)]
        if mode.startswith(b"SAME"):
            before, after = same_padding(mode, 1 if stride == 1 else int(side), stride, reach)
        if isinstance(side, Size) and not options.get("ceil_mode"):
            length = (side + (before + after - reach - 1)) // stride + 1
        elif before + int(side) + after > reach or options.get("ceil_mode"):
            length = node.shape()[axis + 2]
        else:
            raise Unsupported("whose window is longer than its input")
        found.append(
            Slide(side, length, Window(taps[axis], stride, dilations[axis], before), after)
        )
    return found
