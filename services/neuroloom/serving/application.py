"""The Ray Serve application: the ingress, a deployment for each service, and the exporter."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ray import serve

from neuroloom.pipeline.order import SERVICES
from neuroloom.serving.coordinator import Coordinator
from neuroloom.serving.ingress import Ingress
from neuroloom.serving.metrics import Metrics
from neuroloom.serving.rpcs import PIPELINE
from neuroloom.serving.worker import Worker

_WITH_NETWORKS = ("segmenter", "synapse_detector")
_CALLS_PER_COORDINATOR = 16


def build_application(
    token_digest: bytes,
    workers: int,
    gpus: float,
    metrics_port: int,
    environment: Mapping[str, str],
) -> serve.Application:
    """Each service scales from no replica to `workers`, and a replica runs one task at a time."""
    gpu_share = min(gpus / (len(_WITH_NETWORKS) * workers), 1)
    services = {
        service: _deployment(
            Worker,
            service,
            gpus=gpu_share if service in _WITH_NETWORKS else 0,
            max_ongoing_requests=1,
            autoscaling_config=_scaling(0, workers, 1),
        ).bind(environment)
        for service in SERVICES.values()
    }
    metrics = _deployment(Metrics, "metrics", max_ongoing_requests=100).bind(metrics_port)
    coordinator = _deployment(
        Coordinator,
        PIPELINE,
        max_ongoing_requests=_CALLS_PER_COORDINATOR,
        autoscaling_config=_scaling(1, 4, _CALLS_PER_COORDINATOR / 2),
    ).bind(services, metrics, workers)
    ingress = _deployment(Ingress, "ingress", max_ongoing_requests=1000)
    return ingress.bind({**services, PIPELINE: coordinator}, token_digest)


def _deployment(kind: type, name: str, gpus: float = 0, **options: Any) -> serve.Deployment:
    return serve.deployment(kind).options(
        name=name,
        # Stages take turns on one machine. If replicas reserved cores, the idle ones of a
        # finished stage would keep the next from starting; the tasks in flight are bounded instead.
        ray_actor_options={"num_cpus": 0, "num_gpus": gpus},
        # Meshing holds the interpreter for long stretches, and a task must outlast a scale-down.
        health_check_timeout_s=300,
        graceful_shutdown_timeout_s=3600,
        logging_config={"log_level": "WARNING", "enable_access_log": False},
        **options,
    )


def _scaling(fewest: int, most: int, calls_per_replica: float) -> dict[str, Any]:
    return {
        "min_replicas": fewest,
        "max_replicas": most,
        "target_ongoing_requests": calls_per_replica,
        # With a delay or sparser metrics, a waiting task may get no second replica under load.
        "upscale_delay_s": 0,
        "metrics_interval_s": 0.5,
        "look_back_period_s": 2,
        # A replica takes seconds to start, so the last one lingers.
        "downscale_delay_s": 60,
        "downscale_to_zero_delay_s": 600,
    }
