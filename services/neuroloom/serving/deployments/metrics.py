"""One Prometheus exporter for all replicas, which come and go too fast to be scraped.

Labels are states, kinds of device, the runs that are running now, and as `service` the pools.
"""

from __future__ import annotations

import collections
import time
from collections.abc import Callable, Iterator, Mapping, Sequence

from prometheus_client import CollectorRegistry, Counter, Histogram
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from neuroloom.pipeline.tasks import Result
from neuroloom.serving.config import ServerConfig
from neuroloom.serving.pools import pools_of
from neuroloom.serving.queue.scheduler import Scheduler

CountReplicas = Callable[[], Mapping[str, Mapping[str, int]]]
"""By service, and then by `running`, `starting` and `stopping`. Empty if they are unknown."""

_BUCKETS = (0.1, 0.3, 1, 3, 10, 30, 100, 300, 1000)
_DIRECTIONS = {"read": "bytes_read", "write": "bytes_written"}


class TaskMetrics:
    def __init__(self, registry: CollectorRegistry, pools: Sequence[str]) -> None:
        def counter(name: str, text: str, *labels: str) -> Counter:
            return Counter(f"neuroloom_{name}", text, ["service", *labels], registry=registry)

        self._voxels = counter("voxels", "Voxels in finished tasks; each step counts them anew.")
        self._tasks = counter("tasks", "Tasks that finished.")
        self.failures = counter("task_failures", "Attempts that failed or lost their replica.")
        self.retries = counter("task_retries", "Attempts after a task's first.")
        self._bytes = counter("storage_bytes", "What tasks read and wrote.", "direction")
        self._storage_retries = counter("storage_retries", "Requests to a bucket sent again.")
        self._on_device = counter("device_seconds", "Of tasks that ran a network.", "device")
        self._durations = Histogram(
            "neuroloom_task_duration_seconds",
            "How long finished tasks took.",
            ["service"],
            buckets=_BUCKETS,
            registry=registry,
        )
        self.in_flight = dict.fromkeys(pools, 0)
        self.pool_of_step: dict[tuple[str, str], str] = {}
        """By stage and step, the pool that its latest task went to."""
        # A series that starts at 0 lets `rate` see its first increase.
        for service in pools:
            self._count_traffic(service, Result(0))
            for metric in (self._voxels, self._tasks, self.failures, self.retries, self._durations):
                metric.labels(service)

    def count(self, service: str, result: Result) -> None:
        self._count_traffic(service, result)
        if result.error:
            self.failures.labels(service).inc()
            return
        self._tasks.labels(service).inc()
        self._voxels.labels(service).inc(result.voxels)
        self._durations.labels(service).observe(result.seconds)
        if result.device:
            self._on_device.labels(service, result.device).inc(result.seconds)

    def _count_traffic(self, service: str, result: Result) -> None:
        self._storage_retries.labels(service).inc(result.traffic["retries"])
        for direction, quantity in _DIRECTIONS.items():
            self._bytes.labels(service, direction).inc(result.traffic[quantity])


class ServerState(Collector):
    """Collects the gauges that are read anew at each scrape."""

    def __init__(
        self,
        config: ServerConfig,
        scheduler: Scheduler,
        tasks: TaskMetrics,
        replicas: CountReplicas,
    ) -> None:
        self._config, self._scheduler = config, scheduler
        self._tasks, self._replicas = tasks, replicas

    def collect(self) -> Iterator[Metric]:
        yield from self._runs()
        yield from self._services()

    def _runs(self) -> Iterator[Metric]:
        live, outcomes = self._scheduler.live_runs(), self._scheduler.outcomes
        states = collections.Counter(run.job.state for run in live)
        yield _gauge(
            "runs", "Unfinished runs.", "state", {s: states[s] for s in ("queued", "running")}
        )
        yield GaugeMetricFamily(
            "neuroloom_run_queue_limit", "The most runs that wait.", self._config.max_queued_runs
        )
        yield CounterMetricFamily(
            "neuroloom_runs_refused", "Submissions that met a full queue.", outcomes["refused"]
        )
        ended = CounterMetricFamily("neuroloom_runs_ended", "Runs that ended.", labels=["state"])
        for state in ("done", "failed", "cancelled"):
            ended.add_metric([state], outcomes[state])
        yield ended
        running = {str(run.root): run for run in live if run.job.state == "running"}
        idle = {name: time.monotonic() - run.last_task_at for name, run in running.items()}
        yield _gauge("run_idle_seconds", "Since a task of the run last finished.", "run", idle)
        latest = {name: run.job.progress for name, run in running.items()}
        done = {name: progress.run_done if progress else 0 for name, progress in latest.items()}
        yield _gauge("run_progress_ratio", "The share of the run that is done.", "run", done)
        left = {name: p.run_seconds_left for name, p in latest.items() if p}
        yield _gauge("run_seconds_left", "A rough guess from the run's pace.", "run", left)

    def _services(self) -> Iterator[Metric]:
        unfinished: collections.Counter[str] = collections.Counter()
        for run in self._scheduler.live_runs():
            if run.job.state == "running" and (progress := run.job.progress):
                pool = self._tasks.pool_of_step.get((progress.stage, progress.step), "")
                unfinished[pool] += progress.total - progress.done
        sent = self._tasks.in_flight
        yield _gauge("tasks_in_flight", "Tasks running, or waiting for a replica.", "service", sent)
        waiting = {service: max(unfinished[service] - sent[service], 0) for service in sent}
        yield _gauge("tasks_waiting", "Tasks of present steps not yet sent.", "service", waiting)
        pools = pools_of(self._config)
        limits = {name: wants.max_replicas for name, wants in pools.items()}
        yield _gauge("replica_limit", "The most replicas of a service.", "service", limits)
        counts = self._replicas()
        replicas = GaugeMetricFamily("neuroloom_replicas", "Replicas.", labels=["service", "state"])
        for service, states in counts.items():
            for state, count in states.items():
                replicas.add_metric([service, state], count)
        yield replicas
        gpus = {
            service: (states["running"] + states["stopping"]) * pools[service].gpus
            for service, states in counts.items()
        }
        yield _gauge("gpus_reserved", "GPUs that replicas hold.", "service", gpus)


def _gauge(name: str, text: str, label: str, values: Mapping[str, float | None]) -> Metric:
    gauge = GaugeMetricFamily(f"neuroloom_{name}", text, labels=[label])
    for key, value in values.items():
        if value is not None:
            gauge.add_metric([key], value)
    return gauge
