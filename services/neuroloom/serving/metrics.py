"""One Prometheus exporter for all replicas, which come and go too fast to be scraped."""

from __future__ import annotations

from prometheus_client import CollectorRegistry, Counter, Histogram, start_http_server

from neuroloom.pipeline.order import SERVICES

_BUCKETS = (0.1, 0.3, 1, 3, 10, 30, 100, 300, 1000)


class Metrics:
    def __init__(self, port: int) -> None:
        registry = CollectorRegistry()

        def counter(name: str, text: str) -> Counter:
            return Counter(f"neuroloom_{name}", text, ["service"], registry=registry)

        self._voxels = counter("voxels", "Voxels in finished tasks; each step counts them anew.")
        self._tasks = counter("tasks", "Tasks that finished.")
        self._failures = counter("task_failures", "Attempts at a task that failed.")
        self._durations = Histogram(
            "neuroloom_task_duration_seconds",
            "How long finished tasks took.",
            ["service"],
            buckets=_BUCKETS,
            registry=registry,
        )
        # A series that starts at 0 lets `rate` see its first increase.
        for metric in (self._voxels, self._tasks, self._failures, self._durations):
            for service in SERVICES.values():
                metric.labels(service)
        _, self._thread = start_http_server(port, "127.0.0.1", registry)

    async def count_task(self, service: str, voxels: int, seconds: float) -> None:
        self._tasks.labels(service).inc()
        self._voxels.labels(service).inc(voxels)
        self._durations.labels(service).observe(seconds)

    async def count_failure(self, service: str) -> None:
        self._failures.labels(service).inc()

    async def check_health(self) -> None:
        if not self._thread.is_alive():
            raise RuntimeError("The metrics endpoint has stopped.")
