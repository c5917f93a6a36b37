"""The integer kernels of other CPUs under QEMU, bit for bit against this CPU's own.

For a microcontroller the weights are laid out otherwise too, so the two share no convolution.
"""

import io
import shutil

import numpy as np
import onnx
import onnxruntime
import pytest

from leanbeat.deploy.graph import Graph
from leanbeat.deploy.native.bundle import write_bundle
from leanbeat.deploy.native.compiler import compile_graph
from leanbeat.deploy.native.targets.no_fpu import CORTEX_M0_PLUS, RV32
from leanbeat.deploy.native.targets.table import MICROCONTROLLERS, TARGETS
from leanbeat.deploy.runners.native import NativeRunner
from leanbeat.train.recipes import MODELS
from tests.deploy.conftest import Builder
from tests.deploy.cross_engine import CrossEngine, Job, engine_for

pytestmark = pytest.mark.slow

GRAPHS, GCC = 60, "arm-none-eabi-gcc"


def values_of(graph):
    """For a few beats."""
    if not graph.nodes:
        return graph.beats(4)
    options = onnxruntime.SessionOptions()
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(graph.save(io.BytesIO()).getvalue(), options)
    return session.run(None, {"x": graph.beats(4)})[0]


def rounded(graph):
    """Onto a grid that about fits its values, so that the input still shows in the output.

    A wide grid makes a clip narrower than int8, and a fine one makes a convolution shift its sums.
    """
    values = values_of(graph)
    low, high = min(values.min(), -1e-3), max(values.max(), 1e-3)
    step = float(high - low) / 255 * graph.pick(1, 1, 1, 1, 0.5, 2, 2, 0.02)
    zero = np.int8(round(-128 - 255 * low / (high - low)))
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
    for _ in range(5):
        before = vars(graph) | {"nodes": [*graph.nodes], "constants": [*graph.constants]}
        graph.pick(*steps, graph.elementwise, graph.pool, graph.pool)()
        rounded(graph)
        if (np.ptp(values_of(graph), axis=0) > 0).mean() < 0.25:  # it would hide what came before
            vars(graph).update(before)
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


def test_the_graphs_reach_every_kernel_and_their_outputs_follow_their_inputs(cases):
    lines = (compile_graph(graph, "portable")[1].layers for graph, *_ in cases)
    used = [line["kernel"] for own in lines for line in own]
    for kernel in ("rows", "sparse_rows", "int_depthwise", "int_max_pool", "int_add", "int_affine"):
        assert used.count(kernel) >= 10, kernel
    assert sum((first != second).any() for *_, (first, second) in cases) > 0.75 * GRAPHS


@pytest.mark.parametrize(
    "target",
    [
        on(TARGETS["cortex-m4"]),
        on(TARGETS["cortex-m55"]),
        on(CORTEX_M0_PLUS),
        on(RV32),
        on(TARGETS["armv7"]),
        on(TARGETS["aarch64"]),
    ],
)
def test_random_int8_graphs_give_the_same_bits(target, cases):
    assert_same_bits(engine_for(target), cases)


@pytest.mark.skipif(not shutil.which(GCC), reason=f"needs {GCC}")
@pytest.mark.parametrize("level", ["-O0", "-Os", "-O2"])
@pytest.mark.parametrize("target", [on(TARGETS[name]) for name in MICROCONTROLLERS])
def test_they_do_when_gcc_compiles_them(target, level, cases):
    flags = (f"-mcpu={target.name}", "-mfloat-abi=hard", "-ffp-contract=off", "-Wall", "-Werror")
    assert_same_bits(CrossEngine(target, (GCC, level, *flags)), cases)


def test_the_layouts_for_microcontrollers_take_any_length(tmp_path):
    card = MODELS["spp-net"].card()
    built = Builder(*card.input.shape)
    for outputs, density, stride in ((24, 1.0, 1), (40, 0.2, 2), (len(card.classes), 0.2, 1)):
        rounded(built)
        weights = built.weights(outputs, built.channels, 5, density=density, int8=True)
        built.then("Conv", weights, strides=[stride], pads=[2, 2]).channels = outputs
    built.then("GlobalAveragePool").then("Flatten")
    model = onnx.load(built.save(tmp_path / "model.onnx"))
    onnx.helper.set_model_props(model, {"leanbeat": card.to_json()})
    onnx.save(model, tmp_path / "model.onnx")
    for kernels in ("portable", "avx2"):
        write_bundle(Graph(tmp_path / "model.onnx"), tmp_path / kernels, kernels)
    micro, wide = (NativeRunner(tmp_path / kernels, 1) for kernels in ("portable", "avx2"))
    assert "sparse_rows" in (tmp_path / "portable/manifest.json").read_text()
    for samples in (32, 33, 301, 5000):
        beats = built.rng.standard_normal((2, 1, samples), np.float32)
        assert np.array_equal(micro(beats), wide(beats)) and np.ptp(micro(beats), axis=0).any()


def assert_same_bits(engine, cases):
    target, jobs, wanted = engine.target, [], []
    for graph, beats, outputs in cases:
        weights = compile_graph(graph, target.default_kernels)[1].weights
        jobs += [Job(weights, beats, kernels) for kernels in range(len(target.kernels))]
        wanted += [outputs] * len(target.kernels)
    found = engine.run(jobs)
    assert [n for n, own in enumerate(found) if not np.array_equal(own, wanted[n])] == []
