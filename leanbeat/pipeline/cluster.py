"""Running tasks one after the other in this process, or side by side on a Ray cluster."""

from __future__ import annotations

import importlib.util
import logging
import os
import pickle
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar
from unittest import mock

from leanbeat.base.errors import InputError, LeanbeatError
from leanbeat.bench.hardware import cores
from leanbeat.console import progress

T = TypeVar("T")


class Pool:
    """This process alone."""

    width = 1  # how many tasks run at once

    def run(self, tasks: Sequence[Callable[[], T]]) -> Iterator[tuple[int, T]]:
        """The place and the result of each task, as it ends."""
        return ((index, task()) for index, task in enumerate(tasks))


def _attempt(task: bytes) -> bytes:
    """A worker's side. An error that names its cause comes back as a result, and so unchanged."""
    try:
        return pickle.dumps(pickle.loads(task)())
    except LeanbeatError as error:
        return pickle.dumps(error)


class _RayPool(Pool):
    def __init__(self, ray: Any, threads: int) -> None:
        cpus, gpus = (int(ray.cluster_resources().get(kind, 0)) for kind in ("CPU", "GPU"))
        each = max(1, min(threads, cpus))
        self._ray, self.width = ray, max(1, min(cpus // each, gpus or cpus))
        self._call = ray.remote(num_cpus=each, num_gpus=min(gpus, 1))(_attempt)

    def run(self, tasks: Sequence[Callable[[], T]]) -> Iterator[tuple[int, T]]:
        waiting = {self._call.remote(pickle.dumps(task)): index for index, task in enumerate(tasks)}
        while waiting:
            progress("running on Ray", len(tasks) - len(waiting), len(tasks))
            ended, _ = self._ray.wait(list(waiting), timeout=1)
            if not ended:
                continue
            try:
                result = pickle.loads(self._ray.get(ended[0]))
            except self._ray.exceptions.RayError as error:
                reason = str(error).strip().rpartition("\n")[2]
                raise LeanbeatError(
                    f"a Ray task failed ({reason}): see that every node has this leanbeat and "
                    "memory to spare, and run the same command again"
                ) from error
            if isinstance(result, LeanbeatError):
                raise result
            yield waiting.pop(ended[0]), result
        progress.close()


def check_ray(address: str | None) -> None:
    if address is not None and importlib.util.find_spec("ray") is None:
        raise InputError("Ray is not installed: `pip install ray`, or leave out --ray")


@contextmanager
def pool(address: str | None, threads: int = 1) -> Iterator[Pool]:
    """`address` is None for no Ray, and "local" for a cluster that ends with the block."""
    if address is None:
        yield Pool()
        return
    local = address == "local"
    with ExitStack() as stack:
        settings = {"RAY_USAGE_STATS_ENABLED": "0"}
        if local:  # despite its name, this keeps a cluster on any system to the loopback address
            settings["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"
        stack.enter_context(mock.patch.dict(os.environ, settings))
        progress("starting Ray", 0, 1)
        import ray

        if local:
            # Even with the dashboard and the usage reports off, this server asks three clouds'
            # metadata addresses where it runs. Tasks do not need it.
            stack.enter_context(mock.patch("ray._private.node.Node.start_api_server"))
        own: dict[str, Any] = {"num_cpus": cores(), "include_dashboard": False} if local else {}
        stack.callback(ray.shutdown)
        try:
            ray.init(address, logging_level=logging.ERROR, log_to_driver=False, **own)
        except Exception as error:  # its errors share no narrower base
            raise InputError(
                f"Ray cannot start or be reached at {address} ({error}): give the address of a "
                "running cluster, or --ray alone"
            ) from error
        progress("starting Ray", 1, 1)
        yield _RayPool(ray, threads)
