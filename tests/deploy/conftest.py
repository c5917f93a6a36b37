"""Seeded random ONNX graphs of everything that the native compiler takes."""

import shutil

import numpy as np
import onnx
import pytest
from onnx import TensorProto, helper, numpy_helper

from leanbeat.deploy.native.floats.choice import DENSE, MACHINES, SPARSE
from leanbeat.deploy.native.floats.layouts import Layouts
from leanbeat.deploy.native.integer import blocks, lines, micro


class Builder:
    def __init__(self, channels, length, seed=0):
        self.rng = np.random.default_rng(seed)
        self.nodes, self.constants = [], []
        self.input_shape = self.channels, self.length = channels, length
        self.x, self.others, self.opset = "x", {}, 17

    def node(self, op, *inputs, outputs=1, **attributes):
        names = []
        for value in inputs:
            if not isinstance(value, str):
                array = np.asarray(value)
                array = array.astype(np.float32) if array.dtype == np.float64 else array
                self.constants.append(numpy_helper.from_array(array, f"c{len(self.constants)}"))
            names.append(value if isinstance(value, str) else self.constants[-1].name)
        made = [f"t{len(self.nodes)}{'_' * index}" for index in range(outputs)]
        self.nodes.append(helper.make_node(op, names, made, made[0], **attributes))
        return made if outputs > 1 else made[0]

    def then(self, op, *inputs, **attributes):
        self.x = self.node(op, self.x, *inputs, **attributes)
        return self

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def weights(self, *shape, density=None, int8=False):
        density = self.pick(0.02, 0.1, 0.3, 1.0, 1.0) if density is None else density
        values = self.rng.integers(self.pick(-128, -127, -127), 128, shape) * (
            self.rng.random(shape) < density
        )
        values[self.rng.random(shape[0]) < 0.1] = 0
        if density == 1 and self.pick(True, False):  # zeros in blocks of 16 output channels
            values *= (self.rng.random((shape[0], *shape[1:])) < 0.4)[np.arange(shape[0]) // 16]
        scale = self.rng.uniform(0.5, 1.5, shape[0]) / 64 / np.sqrt(1 + density * values[0].size)
        if not int8 and self.pick(True, False):
            return (values.T * scale).T
        zero = np.zeros(shape[0], np.int8)
        return self.node("DequantizeLinear", values.astype(np.int8), scale, zero, axis=0)

    def conv(self, same=False, **options):
        taps, dilation = self.pick(1, 1, 2, 3, 8, 17), self.pick(1, 1, 2, 3)
        stride, reach = 1 if same else self.pick(1, 1, 2, 3), (taps - 1) * dilation
        left = self.pick(0, reach // 2, reach)
        right = (
            reach - left if same else max(self.pick(0, 1, reach), reach + 1 - left - self.length)
        )
        groups = self.pick(1, 1, 1, 1, self.channels, 2 - self.channels % 2)
        outputs = self.channels if same else groups * self.pick(1, 2, 3)
        if groups == 1 and not same:
            outputs = self.pick(1, 3, 8, 16, 21, 40)
        weights = self.weights(outputs, self.channels // groups, taps, **options)
        bias = [self.rng.normal(size=outputs)] * self.pick(0, 1)
        geometry = {"strides": [stride], "dilations": [dilation], "pads": [left, right]}
        self.then("Conv", weights, *bias, group=groups, **geometry)
        self.channels = outputs
        self.length = (self.length + left + right - reach - 1) // stride + 1

    def quantised(self, zero):
        """Steps of 1/32, which `beats` are on already, so that rounding them changes nothing."""
        return self.then("QuantizeLinear", 1 / 32, zero).then("DequantizeLinear", 1 / 32, zero)

    def elementwise(self):
        def each():
            return self.rng.normal(size=self.channels)

        self.pick(
            lambda: self.then("Relu"),
            lambda: self.then("Clip", self.pick(-1.0, 0.2), self.pick(0.9, 6.0)),
            lambda: self.then("BatchNormalization", each(), each(), each(), each() ** 2 + 0.5),
            lambda: self.then("Mul", each()[:, None]),
            lambda: self.then("Add", 0.25),
        )()

    def pool(self):
        taps, stride = min(self.pick(2, 3, 5), self.length), self.pick(1, 2, 3)
        pad = self.pick(0, taps // 2)
        mean = "AveragePool", {"count_include_pad": self.pick(0, 1)}
        op, extra = self.pick(("MaxPool", {}), mean)
        self.then(op, kernel_shape=[taps], strides=[stride], pads=[pad, pad], **extra)
        self.length = (self.length + 2 * pad - taps) // stride + 1

    def residual(self):
        skip = self.x
        for _ in range(self.pick(0, 1, 2, 3)):
            self.pick(self.elementwise, lambda: self.conv(same=True))()
        self.x = self.node("Add", *self.pick((skip, self.x), (self.x, skip)))

    def activation(self):
        def positive():
            return self.then("Abs").then("Add", 0.5)

        plain = ("Sigmoid", "Tanh", "Erf", "Elu", "Selu", "HardSigmoid", "HardSwish", "Softplus")
        self.pick(
            lambda: self.then(self.pick(*plain, "Neg")),
            lambda: self.then(self.pick(*plain)),
            lambda: self.then(self.pick("LeakyRelu", "Elu"), alpha=0.3),
            lambda: self.then("PRelu", self.rng.random((self.pick(1, self.channels), 1))),
            lambda: self.then("Clip", -200.0, 1.5).then("Exp"),
            lambda: positive().then(self.pick("Log", "Sqrt")),
            lambda: self.then("Tanh").then("Pow", self.pick(2.0, 3.0)),
            lambda: self.then(self.pick("Softmax", "LogSoftmax"), axis=self.pick(1, 2, -1)),
        )()

    def gate(self):
        """By a tensor of the same shape, or by one value for each channel or each position."""
        reduction = self.pick("ReduceMean", "ReduceMax", "ReduceMin", None)
        other = self.node(reduction, self.x, axes=[self.pick(1, 2)]) if reduction else self.x
        other = self.pick(self.node("Sigmoid", other), self.rng.random(self.length))
        op = self.pick("Mul", "Mul", "Add", "Sub", "Max", "Min", "Div")
        if op == "Div":
            self.then(op, self.node("Add", other, 0.5))
        else:
            self.x = self.node(op, *self.pick((self.x, other), (other, self.x)))

    def _resize(self, axis, size):
        setattr(self, ("channels", "length")[axis - 1], size)

    def rearrange(self):
        axis = self.pick(1, 2)
        side, how = (self.channels, self.length)[axis - 1], self.rng.integers(6)
        if how == 0:
            before = self.x
            self.pick(self.activation, lambda: self.conv(same=True))()
            self.then("Concat", before, axis=axis)._resize(axis, 2 * side)
        elif how == 1:
            step = self.pick(1, 1, 2, -1, -3)
            start, end = self.pick((side // 3, 2**62), (-side, side - side // 4))
            start, end = (start, end) if step > 0 else (self.pick(-1, 99), -(2**62))
            self.then("Slice", [start], [end], [axis], [step])
            self._resize(axis, len(range(side)[start:end:step]))
        elif how == 2:
            pads, mode = np.zeros((2, 3), int), self.pick("constant", "edge", "reflect")
            pads[:, axis] = min(side - 1, 2), self.pick(0, min(side - 1, 3))
            self.then("Pad", pads.ravel(), 0.5, mode=mode)._resize(axis, side + int(pads.sum()))
        elif how == 3:
            self.then("Gather", self.rng.integers(-side, side, 7), axis=axis)._resize(axis, 7)
        elif how == 4:
            kept, largest = min(side, 3), self.pick(0, 1)
            self.x = self.node("TopK", self.x, [kept], axis=axis, largest=largest, outputs=2)[0]
            self._resize(axis, kept)
        elif side > 1:
            parts = self.node("Split", self.x, [1, side - 1], axis=axis, outputs=2)
            self.x = self.node("Concat", *parts[::-1], axis=axis)

    def over_features(self):
        """A layer that wants its channels last."""
        self.then("Transpose", perm=[0, 2, 1])
        outputs = self.pick(3, 17)
        self.then("MatMul", self.rng.normal(size=(self.channels, outputs)) / self.channels)
        self.then("Add", np.arange(outputs) * 1.0)
        if self.pick(True, False):
            self.then("LayerNormalization", *self.rng.normal(size=(2, outputs)), epsilon=0.1)
        self.then("Transpose", perm=[0, 2, 1]).channels = outputs

    def attention(self):
        if self.pick(True, False):
            self.then("Resize", "", [1.0, 1.0, 2.0], mode=self.pick("nearest", "linear"))
            self.length *= 2
        turned = self.node("Transpose", self.then("Tanh").x, perm=[0, 2, 1])
        scores = self.node("Mul", self.node("MatMul", turned, self.x), 1 / self.channels)
        self.then("MatMul", self.node("Softmax", scores, axis=self.pick(1, 2)))

    def recurrent(self):
        op, gates = self.pick(("LSTM", 4), ("GRU", 3))
        way, units = self.pick("forward", "reverse", "bidirectional"), self.pick(1, 5, 16, 21)
        count = 1 + (way == "bidirectional")

        def matrix(columns):
            values = self.rng.integers(-127, 128, (count, gates * units, columns), np.int8)
            values *= self.rng.random(values.shape) < self.pick(0.1, 1)
            scale = self.rng.uniform(0.5, 1, gates * units) / 100 / np.sqrt(columns)
            if self.pick(True, False):
                return values * scale[:, None]
            return self.node("DequantizeLinear", values, scale, axis=1)

        self.then("Transpose", perm=[2, 0, 1])
        inputs = [
            matrix(self.channels),
            matrix(units),
            self.rng.normal(size=(count, 2 * gates * units)),
        ]
        if self.pick(True, False):  # first states that are computed from the beat
            mean = self.node("ReduceMean", self.node("Tanh", self.x), axes=[0, 2])
            state = self.node("Mul", mean, self.rng.normal(size=(count, 1, units)))
            inputs += ["", state, *[self.node("Neg", state)] * (op == "LSTM")]
        options = {"linear_before_reset": self.pick(0, 1)} if op == "GRU" else {}
        made = self.node(
            op, self.x, *inputs, hidden_size=units, direction=way, outputs=gates - 1, **options
        )
        if self.pick(True, False):
            self.x, self.channels = made[0], count * units
            self.then("Transpose", perm=[2, 1, 3, 0]).then("Reshape", [0, -1, self.length])
        else:
            self.x, self.channels, self.length = self.pick(*made[1:]), units, count
            self.then("Transpose", perm=[1, 2, 0])

    def head(self):
        if self.pick(True, False):
            self.then(self.pick("GlobalAveragePool", "GlobalMaxPool"))
            self.length = 1
        self.then("Flatten")
        if self.pick(True, False):
            weights = self.weights(5, self.channels * self.length, density=self.pick(0.2, 1.0))
            self.then("Gemm", weights, self.rng.normal(size=5), transB=1)

    def save(self, path):
        beats = helper.make_tensor_value_info("x", TensorProto.FLOAT, ["n", *self.input_shape])
        others = [
            helper.make_tensor_value_info(name, TensorProto.FLOAT, ["n", *shape])
            for name, shape in self.others.items()
        ]
        logits = helper.make_tensor_value_info(self.x, TensorProto.FLOAT, None)
        graph = helper.make_graph(self.nodes, "test", [beats, *others], [logits], self.constants)
        opset = [helper.make_opsetid("", self.opset)]
        onnx.save(helper.make_model(graph, opset_imports=opset, ir_version=8), path)
        return path

    def beats(self, count=3):
        return np.round(80 * self.rng.standard_normal((count, *self.input_shape), np.float32)) / 32


class QuantisedBuilder(Builder):
    """Its steps keep values near 1, and quantise them, so that every layer can work in integers."""

    STEP = 1 / 24  # the coarsest of its grids

    def rounded(self, grid=None):
        zero = self.pick(np.uint8(0), np.uint8(110), np.uint8(131), np.int8(-3), np.int8(20))
        self.grid = grid or (self.rng.uniform(0.6, 1) * self.STEP, zero)
        return self.then("QuantizeLinear", *self.grid).then("DequantizeLinear", *self.grid)

    def int_conv(self, same=False):
        self.conv(same, int8=True)
        self.pick(lambda: self, lambda: self.then("Relu"))().rounded()

    def int_normalise(self):
        gain, shift = self.rng.uniform(-1, 1, (2, self.channels))
        self.then("BatchNormalization", gain, shift, shift / 2, np.ones(self.channels))
        self.then("Relu").rounded()

    def int_residual(self):
        skip = self.x
        self.pick(self.int_normalise, lambda: self.int_conv(same=True))()
        self.then("Add", skip).rounded()

    def int_pool(self):
        taps, stride = min(self.pick(2, 3, 5), self.length), self.pick(1, 2, 3)
        pad, mean = self.pick(0, taps // 2), ("AveragePool", {"count_include_pad": 1})
        op, extra = self.pick(("MaxPool", {}), mean)
        self.then(op, kernel_shape=[taps], strides=[stride], pads=[pad, pad], **extra)
        self.length = (self.length + 2 * pad - taps) // stride + 1
        self.rounded(self.pick(self.grid, None))

    def int_function(self):
        self.then(self.pick("Sigmoid", "Tanh", "HardSwish", "LeakyRelu", "Elu")).rounded()

    def int_concat(self):
        axis, before = self.pick(1, 2), self.x
        self.int_conv(same=True)
        side = (self.channels, self.length)[axis - 1]
        self.then("Slice", [side // 3], [side], [axis]).then("Concat", before, axis=axis)
        self.rounded()._resize(axis, 2 * side - side // 3)

    def int_pad(self):
        after = self.pick(0, 3)
        self.then("Pad", [0, 0, 2, 0, 0, after], self.pick(0.0, 0.5))
        self.rounded(self.pick(self.grid, None)).length += 2 + after

    def int_head(self):
        if self.pick(True, False):
            self.then(self.pick("GlobalAveragePool", "GlobalMaxPool")).rounded().length = 1
        weights = self.weights(19, self.channels * self.length, int8=True)
        self.then("Flatten").then("Gemm", weights, self.rng.normal(size=19), transB=1)


@pytest.fixture
def integer_graph():
    def make(seed):
        lengths = (1, 2, 3, 4, 7, 8, 13, 16, 32, 45, 64, 128, 150)
        graph = QuantisedBuilder((1, 3, 8, 16, 33)[seed % 5], lengths[seed % 13], seed)
        graph.rounded().int_conv()
        steps = (graph.int_conv, graph.int_conv, graph.int_normalise, graph.int_residual)
        for _ in range(3):
            graph.pick(
                *steps, graph.int_pool, graph.int_function, graph.int_concat, graph.int_pad
            )()
        graph.pick(graph.int_head, lambda: graph.conv(int8=True), lambda: graph.then("Flatten"))()
        return graph

    return make


@pytest.fixture
def builder():
    return Builder


@pytest.fixture
def emptied(tmp_path):
    """Gives an empty folder each time. Writing over a bundle would wait for the disk."""

    def empty(folder=tmp_path / "emptied"):
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir()
        return folder

    return empty


@pytest.fixture
def random_graph():
    def make(seed):
        lengths = (1, 2, 3, 4, 7, 8, 13, 16, 32, 45, 64, 128, 150)
        graph = Builder((1, 2, 5, 16, 33)[seed % 5], lengths[seed % 13], seed)
        if seed % 2:
            graph.quantised(graph.pick(np.uint8(0), np.uint8(0), np.uint8(77), np.int8(-3)))
            graph.conv(int8=True, density=graph.pick(0.03, 0.15, 0.3, 1.0, 1.0))
        else:
            graph.conv()
        steps = (graph.conv, graph.elementwise, graph.pool, graph.residual, graph.activation)
        steps += (
            graph.gate,
            graph.rearrange,
            graph.rearrange,
            graph.over_features,
            graph.attention,
            graph.recurrent,
        )
        for _ in range(5):
            graph.pick(*steps)()
        graph.head()
        return graph

    return make


@pytest.fixture
def any_layout(monkeypatch):
    """From here on, each convolution gets a seeded choice of the layouts that can take it."""
    rng = np.random.default_rng(0)

    def choose(layer, kernels, longest):
        layouts = Layouts(layer, MACHINES[rng.choice(list(MACHINES))], longest)
        found = [own for op in (*DENSE, *SPARSE) if (own := getattr(layouts, op)())]
        return found[rng.integers(len(found))]

    monkeypatch.setattr("leanbeat.deploy.native.floats.choice.choose_kernel", choose)

    def choose_integer(conv, kernels):
        found = [blocks.dense(conv), lines.lines(conv), micro.choose(conv, "portable")]
        found += [blocks.sparse(conv, width, rng.random() < 0.5) for width in (16, 64)]
        found = [own for own in found if own]
        return found[rng.integers(len(found))]

    monkeypatch.setattr("leanbeat.deploy.native.integer.choice.choose", choose_integer)
