"""The precision that each layer of a built plan computes in, which need not be the graph's.

A loaded engine describes itself. Loading needs a GPU, so without one the same listing is read from
what TensorRT for RTX logs as it builds. A layer's precision is that of its first input.
"""

from __future__ import annotations

import json
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

_PRECISIONS = {"int8": "int8", "half|fp16": "fp16", "float|fp32": "fp32"}
# The types of layer that hold a convolution or a matrix product, and the marks of one in the name
# of a kernel that was generated.
_PRODUCT_TYPE = re.compile("conv|correlation|gemm|matrixmul|fullyconn|runtime_fusion", re.I)
_PRODUCT_NAME = re.compile(r"^_gemm_|^__myl_[A-Za-z]*Fc")
_LOGGED = re.compile(r"^Name: (.*?), LayerType: (\w+), Inputs: \[ \{.*?Datatype: ([^,}]*)", re.M)


def _products(layers: Iterable[Sequence[str]]) -> list[dict[str, str]]:
    found = []
    for name, kind, datatype in layers:
        if _PRODUCT_TYPE.search(kind) or _PRODUCT_NAME.search(name):
            named = (own for words, own in _PRECISIONS.items() if re.search(words, datatype, re.I))
            found.append({"name": name, "type": kind, "precision": next(named, "other")})
    return found


def from_inspector(text: str) -> list[dict[str, str]]:
    """Of an engine inspector's JSON. A plan that was built without detail lists only names."""
    try:
        listed = [own for own in json.loads(text)["Layers"] if "LayerType" in own and own["Inputs"]]
        firsts = [own["Inputs"][0] for own in listed]
        return _products(
            (own["Name"], own["LayerType"], first.get("Datatype") or first["Format/Datatype"])
            for own, first in zip(listed, firsts)
        )
    except (ValueError, LookupError, TypeError):
        return []


def from_log(messages: Sequence[str]) -> list[dict[str, str]]:
    return _products(_LOGGED.findall("\n".join(messages)))


def weight_bytes(messages: Sequence[str]) -> int | None:
    """The rest of a plan is mostly the code of its kernels."""
    found = re.search(r"^Total Weights Memory: (\d+)", "\n".join(messages), re.M)
    return int(found[1]) if found else None


def counts(record: Mapping[str, Any]) -> dict[str, int]:
    return dict(Counter(layer["precision"] for layer in record["layers"]).most_common())


def describe(record: Mapping[str, Any]) -> str:
    """Of the plan that has this record."""
    if not record["layers"]:
        return "The plan does not say what precision its layers compute in."
    each = ", ".join(f"{count} in {precision}" for precision, count in counts(record).items())
    return f"Of the plan's layers that convolve or multiply matrices, {each}."
