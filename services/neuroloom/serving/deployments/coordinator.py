"""The Pipeline deployment: one replica that admits calls, schedules runs and exports metrics."""

from __future__ import annotations

import asyncio
import logging
import os
from collections import Counter
from collections.abc import AsyncIterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

from prometheus_client import CollectorRegistry, start_http_server
from ray import serve
from ray.serve.handle import DeploymentHandle

from neuroloom.core.errors import BusyError
from neuroloom.core.progress import ignore_progress
from neuroloom.serving.access.roots import Roots
from neuroloom.serving.config import ServerConfig
from neuroloom.serving.deployments.executor import Dispatcher, ServeExecutor
from neuroloom.serving.deployments.logs import start_logging
from neuroloom.serving.deployments.metrics import ServerState, TaskMetrics
from neuroloom.serving.pools import pool_for_call
from neuroloom.serving.queue.scheduler import Scheduler
from neuroloom.serving.rpc import dispatch
from neuroloom.serving.rpc.catalogue import APPLICATION, PIPELINE
from neuroloom.serving.rpc.codes import call_lost
from neuroloom.serving.rpc.edit_calls import EditCalls, applies_edits
from neuroloom.serving.rpc.run_calls import RunCalls
from neuroloom.serving.rpc.streams import presentable

_QUEUED_CALLS_PER_SERVICE = 16
_THREADS = 256
_REPLICA_STATES = {
    "running": ("RUNNING", "UPDATING", "RECOVERING"),
    "starting": ("STARTING",),
    "stopping": ("STOPPING", "PENDING_MIGRATION"),
}

_log = logging.getLogger("neuroloom")


class Coordinator:
    async def __init__(  # type: ignore[misc]
        self,
        pools: Mapping[str, DeploymentHandle],
        config: ServerConfig,
        environment: Mapping[str, str],
    ) -> None:
        os.environ.update(environment)
        start_logging(config.log_file)
        # Each open call may wait for storage in a thread. The ingress bounds the calls.
        asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(_THREADS))
        self._pools, self._config, self._roots = pools, config, Roots(config.roots)
        self._forwarded: Counter[str] = Counter()
        registry = CollectorRegistry(auto_describe=False)
        _, self._exporter = start_http_server(config.metrics_port, config.metrics_host, registry)
        tasks = TaskMetrics(registry, list(pools))
        make_executor = partial(ServeExecutor, Dispatcher(pools, config, tasks))
        self._scheduler = Scheduler(config, self._roots, make_executor)
        self._runs, self._edits = RunCalls(self._scheduler), EditCalls(make_executor)
        count_replicas = partial(_count_replicas, list(pools))
        registry.register(ServerState(config, self._scheduler, tasks, count_replicas))

    async def answer(self, method: str, request: Any) -> AsyncIterator[Any]:
        """Yields each `Progress`, and then the last response's fields or a `NeuroloomError`."""
        try:
            operation = dispatch.operation_for(method, request)
            # Whatever holds voxels runs on a service's replica, and never in this process.
            service = dispatch.service_of(operation) if operation else PIPELINE
            admit = partial(self._roots.admit_request, reads_whole_run=service != PIPELINE)
            await asyncio.to_thread(admit, request)
            if operation:
                await asyncio.to_thread(self._roots.admit_opened_inputs, operation, request)
            if operation is None:
                events = self._runs.answer(method, request)
            elif service == PIPELINE:
                events = _answer_here(method, request)
            elif applies_edits(method, request):
                forward = partial(self._forward, service, method)
                events = self._counted(service, self._edits.answer(method, request, forward))
            else:
                events = self._counted(service, self._forward(service, method, request))
            async for event in events:
                yield event
        except Exception as error:
            yield presentable(error, method=method)

    async def _counted(self, service: str, events: AsyncIterator[Any]) -> AsyncIterator[Any]:
        """Passes a call's events on, if the service has room for the call."""
        room = self._config.service(service).max_replicas + _QUEUED_CALLS_PER_SERVICE
        if self._forwarded[service] >= room:
            raise BusyError(f"The {service} has {room} calls, and no room. Repeat this one later.")
        self._forwarded[service] += 1
        try:
            async for event in events:
                yield event
        finally:
            self._forwarded[service] -= 1

    async def _forward(self, service: str, method: str, request: Any) -> AsyncIterator[Any]:
        pool = self._pools[pool_for_call(self._config, service, method)]
        events: Any = pool.options(stream=True).answer.remote(method, request)
        try:
            async for event in events:
                yield event
        except Exception as error:
            _log.exception("A call lost its replica", extra={"service": service, "method": method})
            raise call_lost(method) from error
        finally:
            events.cancel()

    async def check_health(self) -> None:
        if not self._exporter.is_alive():
            raise RuntimeError("The metrics endpoint has stopped.")

    async def __del__(self) -> None:
        """Serve awaits this when it stops the replica."""
        if scheduler := getattr(self, "_scheduler", None):
            await asyncio.to_thread(scheduler.close)


async def _answer_here(method: str, request: Any) -> AsyncIterator[Any]:
    for fields in await asyncio.to_thread(dispatch.answer, method, request, ignore_progress):
        yield fields


def _count_replicas(pools: list[str]) -> dict[str, dict[str, int]]:
    try:
        deployments = serve.status().applications[APPLICATION].deployments
    except Exception:  # the other metrics matter most when Serve's controller is in trouble
        _log.exception("The replicas cannot be counted")
        return {}
    return {
        pool: {
            state: sum(n for name, n in found.replica_states.items() if name in names)
            for state, names in _REPLICA_STATES.items()
        }
        for pool in pools
        if (found := deployments.get(pool))
    }
