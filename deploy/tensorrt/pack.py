"""Writing a kit: all that another machine needs to build, verify and time a plan."""

from __future__ import annotations

import math
import shutil
from pathlib import Path

import numpy as np
import onnx

from leanbeat.base.errors import InputError
from leanbeat.compress.int8.graph_layers import PRODUCTS
from leanbeat.compress.int8.recurrent import RECURRENT
from leanbeat.compress.int8.scan import fixed_batch
from leanbeat.deploy import verify
from leanbeat.deploy.graph import Graph, Quantised, attributes
from leanbeat.deploy.runner import BATCH
from leanbeat.deploy.tensorrt.target import files
from leanbeat.ecg.outputs import Part
from leanbeat.ecg.windows.cut import MIN_SAMPLES

LONGEST = 4096  # samples of a beat whose length is free. A plan reserves memory for its longest.
_MATRIX_PRODUCTS = ("Gemm", "MatMul", "Einsum", *RECURRENT)
_HERE = Path(__file__).parent


def two_of_four_layers(graph: Graph) -> int:
    """How many layers have at most two non-zero weights in every four neighbouring inputs."""
    count = 0
    for node in graph.nodes:
        weight = graph.constants.get(node.input[1]) if node.op_type in PRODUCTS else None
        values = weight.values if isinstance(weight, Quantised) else weight
        if values is None or values.ndim < 2:
            continue
        outputs_first = node.op_type == "Conv" or attributes(node).get("transB")
        by_input = np.moveaxis(values, 1 if outputs_first else -2, -1)
        if by_input.shape[-1] % 4 == 0:
            count += bool(np.count_nonzero(by_input.reshape(-1, 4), axis=1).max() <= 2)
    return count


def _profile(path: Path, graph: Graph, longest: int, batch: int | None) -> dict[str, list[int]]:
    fixed, (leads, samples) = fixed_batch(onnx.load(path)), graph.input_shape
    if fixed and batch not in (None, fixed):
        raise InputError(f"this ONNX file fixes its batch at {fixed}: leave out --batch")
    free = graph.card is not None and graph.card.input.any_length
    return {
        "min": [fixed or 1, leads, MIN_SAMPLES if free else samples],
        "opt": [fixed or batch or 1, leads, samples],
        "max": [fixed or BATCH, leads, max(LONGEST, longest, samples) if free else samples],
    }


def _part(part: Part) -> files.Part:
    stride = 1 if part.axis is None else math.prod(part.shape[part.axis + 1 :])
    return files.Part(part.kind, part.size, part.width, stride, 0.5 if part.probabilities else 0.0)


def write_script(folder: Path) -> None:
    """run.py, which works on the kit in its folder, or on the kits beneath it."""
    (folder / "leanbeat_kit").mkdir(parents=True, exist_ok=True)
    for source in (_HERE / "target").glob("*.py"):
        shutil.copyfile(source, folder / "leanbeat_kit" / source.name)
    shutil.copyfile(_HERE / "run.py.in", folder / "run.py")


def write_kit(
    path: Path,
    folder: Path,
    model: str,
    reference: tuple[np.ndarray, np.ndarray],
    batch: int | None = None,
) -> None:
    """Into `folder`, which the caller then publishes as a whole.

    `path` is an ONNX file in a form that TensorRT takes, `reference` some beats with the rows
    that the source model gave them, and `batch` the size to tune the plan for.
    """
    graph, (beats, logits) = Graph(path), reference
    profile, card = _profile(path, graph, beats.shape[2], batch), graph.card
    output = card.output if card else verify.assumed_output(logits.shape[1])
    write_script(folder)
    shutil.copyfile(path, folder / files.GRAPH)
    np.savez(folder / files.REFERENCE, beats=beats, logits=logits)
    (parameters, nonzero), multiply_adds = graph.parameters(), graph.multiply_adds()
    half = graph.precision == "fp16"
    manifest = {
        "format": files.FORMAT,
        "model": model,
        "precision": graph.precision,
        "input": graph.input,
        "output": graph.output,
        "output_shape": graph.outputs[graph.output],
        "inputs": [{"name": name, "shape": shape} for name, shape in graph.inputs.items()],
        "outputs": [{"name": name, "shape": shape} for name, shape in graph.outputs.items()],
        "parts": [_part(part)._asdict() for part in output.parts],
        "matrix_products": any(node.op_type in _MATRIX_PRODUCTS for node in graph.nodes),
        "profile": profile,
        "sparse_layers": two_of_four_layers(graph),
        "multi_label": card is not None and card.input.multi_label,
        "limits": {
            "error": verify.FLOAT16_TOLERANCE if half else verify.FLOAT_TOLERANCE,
            "agreement": verify.INT8_AGREEMENT,
            "typical_error": verify.INT8_TYPICAL_ERROR,
            "value_error": verify.INT8_VALUE_ERROR,
        },
        "sha256": {
            name: files.digest((folder / name).read_bytes())
            for name in (files.GRAPH, files.REFERENCE)
        },
        "size": {
            "parameters": parameters,
            "nonzero_parameters": nonzero,
            "bytes": graph.stored_bytes,
            "mflops": None if multiply_adds is None else multiply_adds / 1e6,
        },
        "card": card.to_dict() if card else None,
    }
    files.write_json(folder / files.KIT, manifest)
