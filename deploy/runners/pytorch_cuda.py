"""A checkpoint, run eagerly by PyTorch on the GPU, in float32 without TF32."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from types import SimpleNamespace

import torch

from leanbeat.base.errors import InputError, LeanbeatError
from leanbeat.deploy.runners.cuda import CudaRunner
from leanbeat.deploy.tensorrt.kit import own_errors
from leanbeat.deploy.tensorrt.target.cuda import Place, Session
from leanbeat.train.checkpoint import Checkpoint

_DEVICE = "cuda"


def check_build() -> None:
    if not torch.cuda.is_available():
        raise InputError(
            f"PyTorch {torch.__version__} sees no CUDA device: install its build for your "
            "driver's CUDA version"
        )


def _tensor_at(address: int, shape: tuple[int, ...]) -> torch.Tensor:
    """A view of memory on the GPU."""
    layout = {"shape": shape, "typestr": "<f4", "data": (address, False), "version": 2}
    return torch.as_tensor(SimpleNamespace(__cuda_array_interface__=layout), device=_DEVICE)


class _TorchSession(Session):
    def __init__(self, checkpoint: Checkpoint) -> None:
        super().__init__([checkpoint.card.input.shape], [(checkpoint.card.output.size,)])
        self._network = copy.deepcopy(checkpoint.network).eval().to(_DEVICE)
        torch.cuda.synchronize()  # the weights were copied on another stream
        self._stream = torch.cuda.ExternalStream(self.stream)

    @contextmanager
    def settings(self) -> Iterator[None]:
        exact = torch.backends.cudnn.flags(enabled=True, benchmark=True, allow_tf32=False)
        with torch.inference_mode(), torch.cuda.stream(self._stream), exact:
            yield

    def bind(self, inputs: list[Place], outputs: list[Place]) -> None:
        """A checkpoint's network takes its inputs joined, and gives rows."""
        self._input, self._output = (_tensor_at(at, shape) for shape, at in inputs + outputs)

    def enqueue(self) -> None:
        try:
            self._output.copy_(self._network(self._input))
        except RuntimeError as error:
            raise LeanbeatError(
                f"PyTorch failed on the GPU ({error}): leave it out of --engines"
            ) from error


class TorchCudaRunner(CudaRunner):
    def __init__(self, checkpoint: Checkpoint) -> None:
        check_build()
        with own_errors():
            session = _TorchSession(checkpoint)
        card = checkpoint.card
        super().__init__(session, card, card.input_shapes, card.output.shapes)
