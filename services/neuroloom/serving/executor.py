"""The executor that sends each task to a replica of its service."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from ray.serve.handle import DeploymentHandle

from neuroloom.pipeline.order import SERVICES
from neuroloom.pipeline.tasks import Result, Task

_log = logging.getLogger("ray.serve")


class ServeExecutor:
    def __init__(
        self, services: Mapping[str, DeploymentHandle], metrics: DeploymentHandle, capacity: int
    ) -> None:
        self.capacity = capacity
        self._services, self._metrics = services, metrics
        self._waiting = ThreadPoolExecutor(capacity)

    def submit(self, task: Task) -> Future[Result]:
        return self._waiting.submit(self._call, task)

    def close(self) -> None:
        self._waiting.shutdown()

    def _call(self, task: Task) -> Result:
        service = SERVICES[task.stage]
        result: Result | None = None
        try:
            result = self._services[service].run_task.remote(task).result()
            return result
        finally:
            if result is None or result.error:
                self._count("count_failure", service)
            else:
                self._count("count_task", service, result.voxels, result.seconds)

    def _count(self, method: str, *values: Any) -> None:
        try:
            getattr(self._metrics, method).remote(*values).result(timeout_s=5)
        except Exception:  # a run must not fail for its metrics
            _log.warning("A task was not counted", exc_info=True)
