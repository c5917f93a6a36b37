"""ONNX's own node tests, for every operator that the native compiler claims."""

from __future__ import annotations

import importlib
import pkgutil
import tempfile
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper
from onnx.backend.test.case import node as node_cases
from onnx.backend.test.case.test_case import TestCase

from leanbeat.deploy.graph import Graph
from leanbeat.deploy.native.bundle import write_bundle
from leanbeat.deploy.native.lower import Uncompilable
from leanbeat.deploy.native.operators import OPERATORS
from leanbeat.deploy.runners.native import NativeRunner, supported_kernels
from measure import shared

TOLERANCE = 1e-6  # of the range of the expected output, with 0 in it
OUTCOMES = ("passed", "refused", "wrong", "not float32")
_SPELLINGS = {"BatchNormalization": "batchnorm"}  # of the module, in earlier releases


def cases() -> dict[str, list[TestCase]]:
    """By operator. The package makes them as their modules are imported."""
    wanted = {name.lower() for name in (*OPERATORS, *_SPELLINGS.values())}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for module in pkgutil.iter_modules(node_cases.__path__):
            if module.name.replace("_", "") in wanted or module.name == "instancenorm":
                importlib.import_module(f"{node_cases.__name__}.{module.name}")
    found = defaultdict(list)
    for case in node_cases._NodeTestCases:
        op = case.model.graph.node[0].op_type
        if len(case.model.graph.node) == 1 and op in OPERATORS and "_expanded" not in case.name:
            if op == "Einsum":  # all of its cases are in float64, and are as good in float32
                inputs, outputs = case.data_sets[0]
                case.data_sets[0] = [np.asarray(x, np.float32) for x in inputs], outputs
            found[op].append(case)
    return dict(sorted(found.items()))


def _arrays(values: Any) -> list[Any]:
    return [numpy_helper.to_array(v) if isinstance(v, TensorProto) else v for v in values]


def _is_signal(value: Any) -> bool:
    is_float = isinstance(value, np.ndarray | np.float32) and value.dtype == np.float32
    return is_float and value.size > 0 and bool(np.isfinite(value).all())


def _wrapped(case: TestCase, fed: list[int], count: int) -> tuple[onnx.ModelProto, np.ndarray]:
    """The case as a model of one window, which holds the inputs `fed`. The others are constants.

    It gives the first `count` outputs. With none fed, the window is a zero that is added to them.
    """
    graph, given = case.model.graph, _arrays(case.data_sets[0][0])
    window = np.concatenate([given[at].ravel() for at in fed] or [np.zeros(1, np.float32)])
    stored = {own.name: given[at] for at, own in enumerate(graph.input) if at not in fed}
    nodes, start = [], 0
    for at in fed:
        name, end = graph.input[at].name, start + given[at].size
        places = {f"{name}.places": np.arange(start, end).reshape(given[at].shape)}
        nodes.append(helper.make_node("Gather", ["flat", *places], [name]))
        stored, start = stored | places, end
    stored["all"] = np.array([-1] if fed else [], np.int64)
    nodes = [helper.make_node("Reshape", ["window", "all"], ["flat"]), *nodes, *graph.node]
    outputs = [own.name for own in graph.output[:count]]
    if not fed:
        nodes += [helper.make_node("Add", [name, "flat"], [f"{name}.sum"]) for name in outputs]
        outputs = [f"{name}.sum" for name in outputs]
    whole = helper.make_graph(
        nodes,
        case.name,
        [helper.make_tensor_value_info("window", TensorProto.FLOAT, [1, 1, len(window)])],
        [helper.make_empty_tensor_value_info(name) for name in outputs],
        [numpy_helper.from_array(np.asarray(array), name) for name, array in stored.items()],
    )
    return helper.make_model(whole, opset_imports=case.model.opset_import), window[None, None]


def _feedings(case: TestCase) -> Iterator[list[int]]:
    """Which inputs are computed from the window: the first float32 one, and then all of them."""
    given = _arrays(case.data_sets[0][0])
    if all(isinstance(value, np.ndarray | np.generic) for value in given):
        signals = [at for at, value in enumerate(given) if _is_signal(value)]
        if case.model.graph.node[0].op_type == "DequantizeLinear":  # of weights
            yield []
        elif signals:
            yield signals[:1]
            yield from [signals] if len(signals) > 1 else []


def _outcome(case: TestCase, fed: list[int], count: int) -> str:
    model, window = _wrapped(case, fed, count)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        onnx.save(model, folder / "model.onnx")
        try:
            write_bundle(Graph(folder / "model.onnx"), folder, "avx2")
        except Uncompilable:
            return "refused"
        found = [NativeRunner(folder, 1, own).rows(window)[0] for own in supported_kernels()]
    expected = np.concatenate([np.ravel(own) for own in _arrays(case.data_sets[0][1])[:count]])
    # Its own relative tolerance, since some cases give only four digits, and ours near zero.
    near = max(case.atol, TOLERANCE * np.ptp([0, *expected[np.isfinite(expected)]]))
    right = all(
        own.shape == expected.shape and np.allclose(own, expected, case.rtol, near, True)
        for own in found
    )
    return "passed" if right else "wrong"


def outcome(case: TestCase) -> str:
    """Passed if it compiles in some form, and is right in each that does, on all kernels.

    The forms have all its outputs, or only the first: the others may be indices or statistics.
    """
    counts = {1, len(case.model.graph.output)}
    found = {_outcome(case, fed, count) for fed in _feedings(case) for count in counts}
    return next((own for own in ("wrong", "passed", "refused") if own in found), "not float32")


def node_tests() -> None:
    """Some seconds."""
    counts = {op: Counter(map(outcome, own)) for op, own in cases().items()}
    operators = {op: {key: own[key] for key in OUTCOMES} for op, own in counts.items()}
    report = {"onnx": onnx.__version__, "kernels": supported_kernels(), "operators": operators}
    shared.store("operators", report)


def tables() -> dict[str, list[str]]:
    report, kinds = shared.stored("operators"), defaultdict(Counter)
    for op, counts in report["operators"].items():
        kinds[_kind(op)].update(counts)
    rows = [[kind, *(str(kinds[kind][key]) for key in OUTCOMES)] for kind in KINDS]
    rows.append(["all", *(str(sum(own[key] for own in kinds.values())) for key in OUTCOMES)])
    return {"docs/operators.md": [shared.table(["operators", *OUTCOMES], rows)]}


KINDS = {
    "convolutions": "convolution",
    "products": "products",
    "recurrent": "recurrent",
    "elementwise": "elementwise",
    "normalising": "normalising",
    "pooling and reducing": "pooling",
    "resizing": "resize",
    "rearranging": "shaping",
}


def _kind(op: str) -> str:
    for kind, module in KINDS.items():
        if op in importlib.import_module(f"leanbeat.deploy.native.operators.{module}").OPERATORS:
            return kind
    raise KeyError(op)


if __name__ == "__main__":
    shared.main([node_tests], tables)
