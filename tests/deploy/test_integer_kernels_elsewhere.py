"""The integer kernels of other CPUs under QEMU, bit for bit against this CPU's own.

For a microcontroller the weights are laid out otherwise too, so the two share no convolution.
"""

import shutil

import numpy as np
import pytest

from leanbeat.deploy.graph import Graph
from leanbeat.deploy.native.bundle import write_bundle
from leanbeat.deploy.native.compiler import compile_graph
from leanbeat.deploy.native.targets.no_fpu import CORTEX_M0_PLUS, RV32
from leanbeat.deploy.native.targets.table import TARGETS
from leanbeat.deploy.runners.native import NativeRunner
from tests.deploy.conftest import Builder
from tests.deploy.cross_engine import Job, engine_for

GRAPHS = 60


def rounded(graph):
    """Onto a random grid. A fine one makes a convolution shift its sums."""
    step, zero = graph.pick(*[1 / 16, 1 / 32] * 4, 1 / 2000), np.int8(graph.pick(-128, -3, 0, 40))
    graph.then("QuantizeLinear", step, zero).then("DequantizeLinear", step, zero)


def integer_graph(seed):
    lengths = (1, 2, 3, 5, 8, 13, 16, 31, 64, 150, 700)
    graph = Builder((1, 2, 3, 4, 8, 17, 33)[seed % 7], lengths[seed % 11], seed)

    def convolution(**options):
        graph.conv(int8=True, density=graph.pick(0.05, 0.2, 0.3, 1.0, 1.0), **options)
        graph.pick(lambda: None, lambda: graph.then("Relu"), narrow)()

    def narrow():
        graph.then("Clip", -1.0, 0.9)

    def depthwise():
        taps, stride, dilation = graph.pick(1, 3, 7), graph.pick(1, 2), graph.pick(1, 2)
        weights = graph.weights(graph.channels, 1, taps, density=1.0, int8=True)
        geometry = {
            "strides": [stride],
            "dilations": [dilation],
            "pads": [taps // 2 * dilation] * 2,
        }
        graph.then("Conv", weights, group=graph.channels, **geometry)
        graph.length = (graph.length - 1) // stride + 1

    def residual():
        skip = graph.x
        convolution(same=True)
        rounded(graph)
        graph.then("Add", skip).pick(lambda: None, narrow)()

    def concatenation():
        first = graph.x
        graph.elementwise()
        rounded(graph)
        graph.then("Concat", first, axis=1).channels *= 2

    rounded(graph)
    steps = (convolution, convolution, depthwise, residual, concatenation)
    for _ in range(4):
        graph.pick(*steps, graph.elementwise, graph.pool)()
        rounded(graph)
    if seed % 2:
        convolution()  # whose results are floats
    graph.then("Flatten")
    return graph


@pytest.fixture(scope="module")
def cases(tmp_path_factory):
    """Each graph with its beats, and this CPU's outputs from the layouts for wide vectors."""
    found = []
    for seed in range(GRAPHS):
        built, folder = integer_graph(seed), tmp_path_factory.mktemp("integers")
        graph, beats = Graph(built.save(folder / "model.onnx")), built.beats(2)
        write_bundle(graph, folder, "avx2")
        found.append((graph, beats, NativeRunner(folder, 1)(beats)))
    return found


def on(target, *marks):
    absent = pytest.mark.skipif(not shutil.which(target.emulator), reason=f"no {target.emulator}")
    return pytest.param(target, marks=[absent, *marks], id=target.name)


def test_the_graphs_reach_every_kernel_and_give_varied_outputs(cases):
    lines = (compile_graph(graph, "portable")[1].layers for graph, *_ in cases)
    used = [line["kernel"] for own in lines for line in own]
    for kernel in ("rows", "sparse_rows", "int_depthwise", "int_max_pool", "int_add", "int_affine"):
        assert used.count(kernel) >= 10, kernel
    assert sum(len(np.unique(outputs)) > 10 for *_, outputs in cases) > GRAPHS / 2


@pytest.mark.parametrize(
    "target",
    [
        on(TARGETS["cortex-m4"]),
        on(TARGETS["cortex-m55"]),
        on(CORTEX_M0_PLUS, pytest.mark.slow),
        on(RV32, pytest.mark.slow),
        on(TARGETS["armv7"], pytest.mark.slow),
        on(TARGETS["aarch64"]),
    ],
)
def test_random_int8_graphs_give_the_same_bits(target, cases):
    jobs, wanted = [], []
    for graph, beats, outputs in cases:
        weights = compile_graph(graph, target.default_kernels)[1].weights
        jobs += [Job(weights, beats, kernels) for kernels in range(len(target.kernels))]
        wanted += [outputs] * len(target.kernels)
    found = engine_for(target).run(jobs)
    assert [n for n, own in enumerate(found) if not np.array_equal(own, wanted[n])] == []
