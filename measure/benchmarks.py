"""HPRNet at full width, and the main job's, against their peers. They follow `main_job job`."""

from __future__ import annotations

from leanbeat.deploy.runners.native import best_kernels
from measure import shared
from measure.shared import leanbeat, store


def hprnet() -> None:
    """About 10 minutes, and 8 GB of memory. The figures with AVX-512 are stored apart."""
    suffix = "-avx512" if best_kernels().startswith("avx512") else ""
    leanbeat("prune", "hprnet-published", "--ratio=0.9", "--epochs=0", "--out=full")
    leanbeat("export", "hprnet-published", "--to=onnx", "--out=published.onnx")
    pruned = ("full/model.onnx", "full/model.int8.onnx", "full/native")
    store(f"full-width{suffix}", leanbeat("bench", "published.onnx", *pruned))
    store(f"shipped{suffix}", leanbeat("bench", "runs/pruned", "--no-accuracy", "--profile"))


if __name__ == "__main__":
    shared.main([hprnet])
