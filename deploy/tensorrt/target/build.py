"""A kit's ONNX file to a plan. The precision is the graph's own: no builder flag chooses it."""

from __future__ import annotations

import contextlib
from pathlib import Path
from typing import Any

from .errors import Failure, KitError
from .files import GRAPH, Kit, digest, write
from .library import RTX, Library


def is_portable(library: Library, gpu: dict[str, Any] | None) -> bool:
    """Whether a plan built here runs on other GPUs: those of compute capability 8.0 and later."""
    return library.name == RTX and (gpu is None or float(gpu["compute_capability"]) >= 8)


def _parse(kit: Kit, library: Library, parser: Any) -> None:
    if parser.parse(kit.read(GRAPH)):
        return
    errors = [parser.get_error(index) for index in range(parser.num_errors)]
    found = [
        f"{error.node_operator()} {error.node_name()!r}: " * (error.node() >= 0) + error.desc()
        for error in errors
    ]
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


def build_plan(kit: Kit, library: Library, gpu: dict[str, Any] | None, caches: Path) -> bytes:
    """`caches` is the folder for timing caches. Only TensorRT for RTX builds with no `gpu`."""
    api = library.api
    library.errors()
    try:
        builder = api.Builder(library.logger)
    except (TypeError, RuntimeError) as error:  # the bindings' word for a null pointer
        raise Failure(
            f"{library.title} cannot start ({library.errors()}): install the one for this "
            "machine's CUDA version"
        ) from error
    network = builder.create_network(1 << int(api.NetworkDefinitionCreationFlag.STRONGLY_TYPED))
    parser = api.OnnxParser(network, library.logger)  # it owns the weights until the build ends
    _parse(kit, library, parser)

    config = builder.create_builder_config()
    config.clear_flag(api.BuilderFlag.TF32)  # its 10-bit mantissas are not float32
    if kit.sparse_layers:
        config.set_flag(api.BuilderFlag.SPARSE_WEIGHTS)
    if kit.least != kit.most:
        profile = builder.create_optimization_profile()
        profile.set_shape(kit.input, kit.least, kit.usual, kit.most)
        config.add_optimization_profile(profile)
    # TensorRT for RTX times no kernels as it builds, so it has no use for a timing cache.
    cache, path = None, caches / f"timing-{digest(f'{library.title}{gpu}'.encode())[:12]}.cache"
    if library.name != RTX:
        cache = _attach_cache(config, path)
    elif not is_portable(library, gpu):
        config.num_compute_capabilities = 1
        config.set_compute_capability(api.ComputeCapability.CURRENT, 0)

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
