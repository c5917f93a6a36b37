"""An ONNX file, run by ONNX Runtime's CUDA provider."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import onnxruntime

from leanbeat.base.errors import InputError, LeanbeatError
from leanbeat.compress.session import DISABLED_OPTIMIZERS
from leanbeat.deploy.runners.cuda import CudaRunner
from leanbeat.deploy.runners.ort import OrtRunner
from leanbeat.deploy.tensorrt.kit import own_errors
from leanbeat.deploy.tensorrt.target.cuda import Place, Session, call
from leanbeat.ecg.card import Card

_PROVIDER, _DEVICE = "CUDAExecutionProvider", "cuda"
PARTLY_ON_CPU = "PARTLY ON THE CPU: ONNX Runtime keeps some nodes there, if only those for shapes"


def check_provider() -> None:
    if _PROVIDER not in onnxruntime.get_available_providers():
        raise InputError(
            "this ONNX Runtime has no CUDA provider: run `pip uninstall onnxruntime`, then "
            "`pip install 'onnxruntime-gpu[cuda,cudnn]'`"
        )


class _OrtSession(Session):
    def __init__(self, path: Path, probe: OrtRunner) -> None:
        super().__init__(probe.input_shapes, probe.output_shapes)
        self._device, self.whole = call("cudaGetDevice"), True
        try:
            try:
                self._session = self._open(path)
            except Exception:  # its errors share no narrower base
                self.whole = False
                self._session = self._open(path)
        except Exception as error:
            raise InputError(
                f"ONNX Runtime cannot load {path} on the GPU ({error}): check its CUDA and cuDNN"
            ) from error
        if self._session.get_providers()[0] != _PROVIDER:
            raise InputError(
                "ONNX Runtime could not start its CUDA provider, and would run on the CPU: "
                "run `pip install 'onnxruntime-gpu[cuda,cudnn]'`"
            )
        batch = self._session.get_inputs()[0].shape[0]
        self.fixed_batch = max(0, batch) if isinstance(batch, int) else 0
        self._options = onnxruntime.RunOptions()
        self._options.add_run_config_entry("disable_synchronize_execution_providers", "1")

    def _open(self, path: Path) -> onnxruntime.InferenceSession:
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads, options.log_severity_level = 1, 4
        options.add_session_config_entry("session.disable_cpu_ep_fallback", str(int(self.whole)))
        cuda = {"device_id": self._device, "user_compute_stream": self.stream, "use_tf32": 0}
        return onnxruntime.InferenceSession(
            path,
            options,
            [(_PROVIDER, {name: str(value) for name, value in cuda.items()})],
            enable_fallback=False,
            disabled_optimizers=DISABLED_OPTIMIZERS,
        )

    def bind(self, inputs: list[Place], outputs: list[Place]) -> None:
        session, where = self._session, (_DEVICE, self._device, np.float32)
        self._binding = session.io_binding()
        for tensor, place in zip(session.get_inputs(), inputs, strict=True):
            self._binding.bind_input(tensor.name, *where, *place)
        for tensor, place in zip(session.get_outputs(), outputs, strict=True):
            self._binding.bind_output(tensor.name, *where, *place)

    def enqueue(self) -> None:
        try:
            self._session.run_with_iobinding(self._binding, self._options)
        except Exception as error:
            raise LeanbeatError(
                f"ONNX Runtime failed on the GPU ({error}): leave it out of --engines"
            ) from error


class OrtCudaRunner(CudaRunner):
    def __init__(self, path: Path, card: Card | None) -> None:
        check_provider()
        probe = OrtRunner(path, 1)  # which checks the file, and finds its shapes
        onnxruntime.preload_dlls()  # CUDA and cuDNN, where pip installed them
        with own_errors():
            session = _OrtSession(path, probe)
        super().__init__(session, card, probe.input_shapes, probe.output_shapes)
        self.versions = {"onnxruntime": onnxruntime.__version__}
        self.notices = [] if session.whole else [PARTLY_ON_CPU]
