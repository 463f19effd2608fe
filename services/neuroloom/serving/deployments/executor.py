"""The executor that sends each task to a replica of its pool."""

from __future__ import annotations

import asyncio
import logging
import time
from collections.abc import Mapping, Sequence
from concurrent.futures import Future

from ray.serve.handle import DeploymentHandle

from neuroloom.core.errors import first_line
from neuroloom.pipeline.stages import SERVICES
from neuroloom.pipeline.tasks import Result, Task
from neuroloom.serving.access.caller import ADMIN, current_caller
from neuroloom.serving.access.shares import FairSemaphore
from neuroloom.serving.config import ServerConfig
from neuroloom.serving.deployments.metrics import TaskMetrics
from neuroloom.serving.deployments.router import SLOTS
from neuroloom.serving.pools import pool_for, pools_of

# Spot machines can vanish, so a task whose replica is lost is resent without losing an attempt.
_RESENDS = 2

_POOLS_AHEAD = 2
_STEPS_AHEAD_FOR_GPUS = 3  # a GPU that is reserved long before its step is paid for in vain
_SECONDS_TO_GET_READY = 600

_log = logging.getLogger("neuroloom")


class Dispatcher:
    """Shared by all runs: a pool never has more tasks in flight than its replicas have slots."""

    def __init__(
        self, pools: Mapping[str, DeploymentHandle], config: ServerConfig, metrics: TaskMetrics
    ) -> None:
        self._handles, self._config, self._metrics = pools, config, metrics
        self.loop = asyncio.get_running_loop()
        self._pools = pools_of(config)
        self._places = {
            name: FairSemaphore(SLOTS * wants.max_replicas) for name, wants in self._pools.items()
        }
        self._awake_until = dict.fromkeys(self._pools, 0.0)

    def most_replicas(self, stage: str) -> int:
        """Of the largest pool that takes some of the stage's steps."""
        names = (pool_for(self._config, SERVICES[stage], size) for size in (None, "small", "large"))
        return max(self._pools[name].max_replicas for name in names)

    async def call(self, task: Task, lab: str = ADMIN.lab) -> Result:
        pool = self._metrics.pool_of_step[task.stage, task.step] = self._pool_of(task)
        async with self._places[pool].place(lab):
            self._metrics.in_flight[pool] += 1
            try:
                return await self._send(pool, task, lab, task.attempt > 1, _RESENDS)
            finally:
                self._metrics.in_flight[pool] -= 1
                self._note_use(pool)

    async def expect(self, tasks: Sequence[Task]) -> None:
        """Starts a replica of the pools that follow the first task's, unless they have one."""
        coming: dict[str, list[Task]] = {}
        for task in tasks:
            coming.setdefault(self._pool_of(task), []).append(task)
        starts = []
        for pool, own in list(coming.items())[1 : 1 + _POOLS_AHEAD]:
            is_too_early = self._pools[pool].gpus and tasks.index(own[0]) > _STEPS_AHEAD_FOR_GPUS
            is_awake = self._metrics.in_flight[pool] or time.monotonic() < self._awake_until[pool]
            if not is_too_early and not is_awake:
                self._note_use(pool)
                starts.append(self._start(pool, own))
        await asyncio.gather(*starts)

    async def _start(self, pool: str, tasks: Sequence[Task]) -> None:
        runs_networks = any(task.network for task in tasks)
        response = self._handles[pool].get_ready.remote(tasks[0], runs_networks)
        try:
            async with asyncio.timeout(_SECONDS_TO_GET_READY):
                await response
        except Exception as error:  # the tasks will meet the same fault, and report it
            response.cancel()
            fields = {"service": pool, "error": first_line(error)}
            _log.warning("A replica was not ready ahead of its tasks", extra=fields)

    def _note_use(self, pool: str) -> None:
        self._awake_until[pool] = time.monotonic() + self._config.idle_seconds / 2

    def _pool_of(self, task: Task) -> str:
        return pool_for(self._config, SERVICES[task.stage], task.network)

    async def _send(self, pool: str, task: Task, lab: str, is_retry: bool, resends: int) -> Result:
        self._metrics.retries.labels(pool).inc(is_retry)
        # A step's last tasks wait for a free replica, so that they end together.
        is_among_last = task.following < self._pools[pool].max_replicas
        handle = self._handles[pool]
        response = (handle.run_task if is_among_last else handle.queue_task).remote(task)
        try:
            result = await response
        except asyncio.CancelledError:
            response.cancel()
            raise
        except Exception as error:
            self._metrics.count_failure(pool, task)
            fields = task.log_fields() | {"error": first_line(error)}
            _log.warning("The task lost its replica", extra=fields)
            if not resends:
                raise
            await asyncio.sleep(1)
            return await self._send(pool, task, lab, True, resends - 1)
        self._metrics.count(pool, task, result, lab)
        return result


class ServeExecutor:
    """The executor of one run. It passes tasks from the run's thread to the shared dispatcher."""

    def __init__(self, dispatcher: Dispatcher, workers: int | None) -> None:
        self._dispatcher, self._workers = dispatcher, workers
        self._lab = (current_caller() or ADMIN).lab

    def capacity(self, stage: str) -> int:
        replicas = self._dispatcher.most_replicas(stage)
        if self._workers and self._workers < replicas:
            return self._workers
        return SLOTS * replicas

    def expect(self, tasks: Sequence[Task]) -> None:
        asyncio.run_coroutine_threadsafe(self._dispatcher.expect(tasks), self._dispatcher.loop)

    def submit(self, task: Task) -> Future[Result]:
        call = self._dispatcher.call(task, self._lab)
        return asyncio.run_coroutine_threadsafe(call, self._dispatcher.loop)
