"""A kit's plan, run by TensorRT.

The Python that runs it is this package's own, and never the kit's copy. The plan itself is a
program for the GPU: one that holds code for the host is refused.
"""

from __future__ import annotations

from pathlib import Path

from leanbeat.base.errors import InputError
from leanbeat.deploy.runners.cuda import CudaRunner
from leanbeat.deploy.tensorrt.kit import card_of, own_errors, read_kit
from leanbeat.deploy.tensorrt.target import check, layers
from leanbeat.deploy.tensorrt.target.files import GRAPH
from leanbeat.deploy.tensorrt.target.library import any_gpu
from leanbeat.deploy.tensorrt.target.plan import open_plan


class TensorRtRunner(CudaRunner):
    def __init__(self, folder: Path) -> None:
        self._kit = read_kit(folder)
        card, (gpu, why_not) = card_of(self._kit), any_gpu()
        if gpu is None:
            raise InputError(f"{why_not}; or give {folder / GRAPH}, which runs on the CPU")
        with own_errors():
            session, record = open_plan(self._kit)
        super().__init__(session, card, session.inputs, session.outputs)
        self.versions = {session.library.name: session.library.version}
        self.notices = check.warnings(self._kit, record["verification"])
        self.layer_precisions = layers.counts(record)

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        (_, leads, least), most = self._kit.least, self._kit.most[2]
        if least == most:
            super()._check_shape(shape)
        elif len(shape) != 3 or shape[1] != leads or not least <= shape[2] <= most:
            wanted = f"(batch, {leads}, {least} to {most})"
            raise InputError(f"the beats have shape {shape}: give {wanted}")
