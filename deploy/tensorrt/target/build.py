"""A kit's ONNX file to a plan, in the graph's own precision."""

from __future__ import annotations

import contextlib
from pathlib import Path
from typing import Any

from . import machine
from .errors import Failure, KitError
from .files import GRAPH, Kit, digest, write
from .library import Library
from .machine import CLASSIC, RTX

PORTABLE = ("8.6", "8.9", "12.0")  # the compute capabilities that one plan for RTX serves
TURING = "7.5"


def is_portable(library: Library, capability: str | None) -> bool:
    """Whether a plan for this compute capability, or for no GPU in particular, runs on others."""
    return library.name == RTX and capability in (None, *PORTABLE)


def turing_limit(kit: Kit) -> str | None:
    """Why TensorRT for RTX will not build the kit for compute capability 7.5, if it will not."""
    if kit.precision == "fp16" or not kit.matrix_products:
        return None
    return (
        f"TensorRT for RTX builds no {kit.precision} matrix product for Turing GPUs (T4, RTX 20): "
        "for those, export with --precision fp16, or build with TensorRT"
    )


def _parse(kit: Kit, library: Library, parser: Any) -> None:
    if parser.parse(kit.read(GRAPH)):
        return
    found = []
    for error in map(parser.get_error, range(parser.num_errors)):
        named = error.node() >= 0 and library.since(10)
        node = f"{error.node_operator()} {error.node_name()!r}: " if named else ""
        found.append(node + error.desc())
    raise KitError(
        f"the parser of {library.title} refuses the graph ({'; '.join(found) or library.errors()})"
        ": replace those operators, or run the ONNX file with ONNX Runtime"
    )


def _attach_cache(config: Any, path: Path) -> Any:
    """A cache that is damaged, or is another machine's, is begun afresh."""
    for content in (path.read_bytes() if path.is_file() else b"", b""):
        cache = config.create_timing_cache(content)
        if cache is not None and config.set_timing_cache(cache, False):
            return cache
    return None


def _builder(library: Library) -> Any:
    library.errors()
    library.build_log.clear()
    try:
        return library.api.Builder(library.logger)
    except (TypeError, RuntimeError) as error:  # the bindings' word for a null pointer
        here = machine.this_machine()
        raise Failure(
            f"{library.title} cannot start with {here.platform} ({library.errors()}): "
            f"{here.library_fix(library.name)}"
        ) from error


def _config(kit: Kit, library: Library, builder: Any) -> Any:
    api, config = library.api, builder.create_builder_config()
    config.profiling_verbosity = api.ProfilingVerbosity.DETAILED  # so that it lists its layers
    config.clear_flag(api.BuilderFlag.TF32)  # its 10-bit mantissas are not float32
    # Before strong typing, a flag had to allow what the graph asks for.
    if not library.since(10) and kit.precision != "fp32":
        config.set_flag(api.BuilderFlag.FP16 if kit.precision == "fp16" else api.BuilderFlag.INT8)
    if kit.sparse_layers:
        config.set_flag(api.BuilderFlag.SPARSE_WEIGHTS)
    if kit.least != kit.most:
        profile = builder.create_optimization_profile()
        ranges = zip(*map(kit.input_shapes, (kit.least, kit.usual, kit.most)))
        for name, shapes in zip(kit.inputs, ranges):
            profile.set_shape(name, *shapes)
        config.add_optimization_profile(profile)
    return config


def build_plan(kit: Kit, library: Library, gpu: dict[str, Any] | None, caches: Path) -> bytes:
    """`caches` is the folder for timing caches.

    Only TensorRT for RTX builds with no `gpu`, or for one that is not in this machine.
    """
    capability = gpu and gpu["compute_capability"]
    if library.name == RTX and capability == TURING and (limit := turing_limit(kit)):
        raise Failure(f"{limit} ({machine.this_machine().library_fix(CLASSIC)})")
    builder, flags = _builder(library), library.api.NetworkDefinitionCreationFlag
    flag = flags.STRONGLY_TYPED if library.since(10) else flags.EXPLICIT_BATCH
    network = builder.create_network(1 << int(flag))
    parser = library.api.OnnxParser(network, library.logger)  # it owns the weights until the end
    _parse(kit, library, parser)

    config = _config(kit, library, builder)
    # TensorRT for RTX times no kernels as it builds, so it has no use for a timing cache.
    cache, path = None, caches / f"timing-{digest(f'{library.title}{gpu}'.encode())[:12]}.cache"
    if library.name != RTX:
        cache = _attach_cache(config, path)
    elif capability and not is_portable(library, capability):
        config.num_compute_capabilities = 1
        config.set_compute_capability(library.capability(capability), 0)

    plan = builder.build_serialized_network(network, config)
    if plan is None:
        raise Failure(
            f"{library.title} could not build the plan ({library.errors()}): try another "
            "precision, or run the ONNX file with ONNX Runtime"
        )
    if cache is not None:
        with contextlib.suppress(OSError):  # it only saves time
            write(path, bytes(cache.serialize()))
    return bytes(plan)
