"""The compiler's passes in their order, from an ONNX graph to a weights file."""

from __future__ import annotations

from leanbeat.deploy.graph import Graph
from leanbeat.deploy.native.channels import tidy_channels
from leanbeat.deploy.native.fuse import fuse
from leanbeat.deploy.native.integer.convert import typed
from leanbeat.deploy.native.layer import Typed
from leanbeat.deploy.native.lower import lower
from leanbeat.deploy.native.packing.pack import Packed, pack


def compile_graph(graph: Graph, kernels: str) -> tuple[Typed, Packed]:
    """`kernels` is the best set of the CPU that it is for."""
    program = typed(tidy_channels(fuse(lower(graph))), kernels)
    return program, pack(program, kernels)
