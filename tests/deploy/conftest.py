"""Seeded random ONNX graphs of everything that the native compiler takes."""

import numpy as np
import onnx
import pytest
from onnx import TensorProto, helper, numpy_helper

from deploy.native.runtime.engine import KERNELS
from deploy.runners.native import best_kernels


class Builder:
    def __init__(self, channels, length, seed=0):
        self.rng = np.random.default_rng(seed)
        self.nodes, self.constants = [], []
        self.input_shape = self.channels, self.length = channels, length
        self.x = "x"

    def node(self, op, *inputs, **attributes):
        names = []
        for value in inputs:
            if not isinstance(value, str):
                array = np.asarray(value)
                array = array.astype(np.float32) if array.dtype == np.float64 else array
                self.constants.append(numpy_helper.from_array(array, f"c{len(self.constants)}"))
            names.append(value if isinstance(value, str) else self.constants[-1].name)
        name = f"t{len(self.nodes)}"
        self.nodes.append(helper.make_node(op, names, [name], name, **attributes))
        return name

    def then(self, op, *inputs, **attributes):
        self.x = self.node(op, self.x, *inputs, **attributes)
        return self

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def weights(self, *shape, density=None, int8=False):
        density = self.pick(0.02, 0.1, 0.3, 1.0, 1.0) if density is None else density
        values = self.rng.integers(-128, 128, shape) * (self.rng.random(shape) < density)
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
        groups = self.pick(1, 1, 1, self.channels)
        outputs = self.channels if same else groups * self.pick(1, 2)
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
        op, extra = self.pick(("MaxPool", {}), ("AveragePool", {"count_include_pad": 1}))
        self.then(op, kernel_shape=[taps], strides=[stride], pads=[pad, pad], **extra)
        self.length = (self.length + 2 * pad - taps) // stride + 1

    def residual(self):
        skip = self.x
        for _ in range(self.pick(0, 1, 2, 3)):
            self.pick(self.elementwise, lambda: self.conv(same=True))()
        self.x = self.node("Add", *self.pick((skip, self.x), (self.x, skip)))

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
        logits = helper.make_tensor_value_info(self.x, TensorProto.FLOAT, None)
        graph = helper.make_graph(self.nodes, "test", [beats], [logits], self.constants)
        opset = [helper.make_opsetid("", 17)]
        onnx.save(helper.make_model(graph, opset_imports=opset, ir_version=8), path)
        return path

    def beats(self, count=3):
        return np.round(80 * self.rng.standard_normal((count, *self.input_shape), np.float32)) / 32


@pytest.fixture
def builder():
    return Builder


@pytest.fixture
def random_graph():
    def make(seed):
        lengths = (1, 2, 3, 4, 7, 8, 13, 16, 32, 45, 64, 128, 150)
        graph = Builder((1, 2, 5, 16, 33)[seed % 5], lengths[seed % 13], seed)
        if seed % 2:
            graph.quantised(graph.pick(np.uint8(0), np.uint8(0), np.uint8(77), np.int8(-3)))
            graph.conv(int8=True, density=graph.pick(0.03, 0.15, 0.3))
        else:
            graph.conv()
        for _ in range(5):
            graph.pick(graph.conv, graph.elementwise, graph.pool, graph.residual)()
        graph.head()
        return graph

    return make


@pytest.fixture(params=KERNELS)
def kernels(request):
    if KERNELS.index(request.param) > KERNELS.index(best_kernels()):
        pytest.skip(f"this CPU has no {request.param}")
    return request.param
