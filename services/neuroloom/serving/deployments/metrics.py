"""One Prometheus exporter for all replicas, which come and go too fast to be scraped.

This has the metrics of tasks and pools, whose label is `service`. `monitoring` has the others.
"""

from __future__ import annotations

import collections
from collections.abc import Callable, Iterator, Mapping

from prometheus_client import CollectorRegistry, Counter, Histogram
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from neuroloom.pipeline.tasks import Result, Task
from neuroloom.serving.config import ServerConfig
from neuroloom.serving.monitoring.runs import RunMetrics
from neuroloom.serving.monitoring.usage import SINCE, Accounts, hourly_cost, usage_of
from neuroloom.serving.pools import pools_of
from neuroloom.serving.queue.scheduler import Scheduler

CountReplicas = Callable[[], Mapping[str, Mapping[str, int]]]
"""By service, and then by `running`, `starting` and `stopping`. Empty if they are unknown."""

_BUCKETS = (0.1, 0.3, 1, 3, 10, 30, 100, 300, 1000)
_DIRECTIONS = {"read": "bytes_read", "write": "bytes_written"}


class TaskMetrics:
    def __init__(self, registry: CollectorRegistry, config: ServerConfig) -> None:
        def counter(name: str, text: str, *labels: str) -> Counter:
            return Counter(f"neuroloom_{name}", text, ["service", *labels], registry=registry)

        self._config, self._pools, self.accounts = config, pools_of(config), Accounts()
        self._voxels = counter("voxels", "Voxels in finished tasks; each step counts them anew.")
        self._tasks = counter("tasks", "Tasks that finished.")
        self._failures = counter("task_failures", "Attempts that failed or lost their replica.")
        self._step_failures = counter(
            "step_failures", "Those attempts, by where they failed.", "stage", "step", "since"
        )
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
        self.in_flight = dict.fromkeys(self._pools, 0)
        self.pool_of_step: dict[tuple[str, str], str] = {}
        """By stage and step, the pool that its latest task went to."""
        # A series that starts at 0 lets `rate` see its first increase.
        for service in self._pools:
            self._count_traffic(service, Result(0))
            for metric in (
                self._voxels,
                self._tasks,
                self._failures,
                self.retries,
                self._durations,
            ):
                metric.labels(service)

    def count(self, service: str, task: Task, result: Result, lab: str) -> None:
        self._count_traffic(service, result)
        self.accounts.add(task.run, lab, usage_of(result, self._config, self._pools[service]))
        if result.error:
            self.count_failure(service, task)
            return
        self._tasks.labels(service).inc()
        self._voxels.labels(service).inc(result.voxels)
        self._durations.labels(service).observe(result.seconds)
        if result.device:
            self._on_device.labels(service, result.device).inc(result.seconds)

    def count_failure(self, service: str, task: Task) -> None:
        self._failures.labels(service).inc()
        self._step_failures.labels(service, task.stage, task.step, SINCE).inc()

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
        self._runs = RunMetrics(scheduler, tasks.accounts)

    def collect(self) -> Iterator[Metric]:
        yield from self._runs.collect()
        yield from self._queue()
        yield from self._services()

    def _queue(self) -> Iterator[Metric]:
        outcomes = self._scheduler.outcomes
        yield GaugeMetricFamily(
            "neuroloom_run_queue_limit", "The most runs that wait.", self._config.max_queued_runs
        )
        yield CounterMetricFamily(
            "neuroloom_runs_refused", "Submissions that met a full queue.", outcomes["refused"]
        )
        text = "Submissions that ended. Each call of a stage is one, so these are not runs."
        ended = CounterMetricFamily("neuroloom_runs_ended", text, labels=["state"])
        for state in ("done", "failed", "cancelled"):
            ended.add_metric([state], outcomes[state])
        yield ended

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
        costs = {
            service: (states["running"] + states["stopping"])
            * hourly_cost(self._config, pools[service])
            for service, states in counts.items()
        }
        yield _gauge("replica_cost_per_hour", "Of the replicas, busy or idle.", "service", costs)


def _gauge(name: str, text: str, label: str, values: Mapping[str, float]) -> Metric:
    gauge = GaugeMetricFamily(f"neuroloom_{name}", text, labels=[label])
    for key, value in values.items():
        gauge.add_metric([key], value)
    return gauge
