"""Pools, slots and replicas, without a Ray cluster or a GPU."""

import asyncio
import os
from types import SimpleNamespace

import pytest
from prometheus_client import CollectorRegistry

from neuroloom.models import device
from neuroloom.pipeline.tasks import Result, Task
from neuroloom.serving.config import fitted, server_config
from neuroloom.serving.deployments import worker
from neuroloom.serving.deployments.executor import Dispatcher
from neuroloom.serving.deployments.metrics import TaskMetrics
from neuroloom.serving.deployments.router import Slots
from neuroloom.serving.pools import pool_for, pool_for_call, pools_of

WITH_GPUS = fitted(server_config({}), workers=2, gpus=1)


def task(stage, network=None, following=0):
    return Task("run", stage, "step", 0, "", following=following, network=network)


@pytest.mark.parametrize(
    ("service", "network", "pool"),
    [
        ("segmenter", "large", "segmenter"),
        ("segmenter", None, "segmenter_cpu"),
        ("synapse_detector", "small", "synapse_detector"),
        ("agglomerator", "large", "segmenter"),
        ("agglomerator", "small", "agglomerator"),
        ("agglomerator", None, "agglomerator"),
    ],
)
def test_only_networks_go_to_gpus(service, network, pool):
    assert pool_for(WITH_GPUS, service, network) == pool
    assert pool_for(fitted(server_config({}), 2, 0), service, network) == service
    assert bool(pools_of(WITH_GPUS)[pool].gpus) == (pool in ("segmenter", "synapse_detector"))


def test_networks_are_trained_on_gpus():
    assert pool_for_call(WITH_GPUS, "morphology", "TrainSpines") == "segmenter"
    assert pool_for_call(WITH_GPUS, "synapse_detector", "TrainSynapses") == "synapse_detector"
    assert pool_for_call(WITH_GPUS, "classifier", "TrainCellType") == "classifier"


def test_a_service_without_cpu_replicas_keeps_all_its_steps():
    config = server_config({"services": {"segmenter": {"gpus": 1, "cpu_replicas": 0}}})
    assert pool_for(config, "segmenter", None) == "segmenter"
    assert "segmenter_cpu" not in pools_of(config)


def test_replicas_with_gpus_fit_their_memory():
    pools = pools_of(fitted(server_config({}), workers=32, gpus=2, room=3))
    assert [pools[name].max_replicas for name in ("segmenter", "segmenter_cpu")] == [3, 32]


def test_a_replica_holds_one_next_task_but_none_of_the_last():
    slots = Slots()
    assert [slots.choose(n, "queue_task", ["a", "b"]) for n in range(5)] == [*"abab", None]
    slots.free(1)
    assert slots.choose("last", "run_task", ["a", "b"]) is None
    assert slots.choose(4, "queue_task", ["a", "b"]) is None  # it would starve the other
    slots.free(3)
    assert slots.choose("last", "run_task", ["a", "b"]) == "b"


def test_no_task_waits_behind_a_call_and_a_claim_lapses():
    slots = Slots()
    slots.take("training", "answer", "a")
    slots.take("never sent", "answer", "b", until=0)
    assert [slots.choose(n, "queue_task", ["a", "b"]) for n in range(3)] == ["b", "b", None]


def calls_made(work):
    calls = []

    def method(pool, name):
        async def remote(*arguments):
            calls.append((pool, name))
            return Result(1, device="cuda (L4)")

        return SimpleNamespace(remote=remote)

    async def main():
        names = ("run_task", "queue_task", "get_ready")
        handles = {
            pool: SimpleNamespace(**{name: method(pool, name) for name in names})
            for pool in pools_of(WITH_GPUS)
        }
        await work(Dispatcher(handles, WITH_GPUS, TaskMetrics(registry, WITH_GPUS)))

    registry = CollectorRegistry()
    asyncio.run(main())
    return calls, registry


def test_tasks_go_to_their_pool_and_are_counted_by_device():
    async def work(dispatcher):
        await dispatcher.call(task("segment", "large", following=2))
        await dispatcher.call(task("segment", following=1))

    calls, registry = calls_made(work)
    assert calls == [("segmenter", "queue_task"), ("segmenter_cpu", "run_task")]
    labels = {"service": "segmenter", "device": "cuda (L4)"}
    assert registry.get_sample_value("neuroloom_device_seconds_total", labels) == 1


def test_the_next_pools_start_once_and_gpus_only_just_before_their_step():
    async def work(dispatcher):
        later = [task("segment", "large"), task("segment"), task("agglomerate")]
        for steps_left in (5, 5, 1, 1):
            await dispatcher.expect([task("align")] * steps_left + later)

    assert calls_made(work)[0] == [("segmenter_cpu", "get_ready"), ("segmenter", "get_ready")]


@pytest.fixture
def replica(monkeypatch):
    def check_gpu():
        raise RuntimeError("The NVIDIA driver is too old")

    monkeypatch.setattr(os, "environ", {"CUDA_VISIBLE_DEVICES": "3"})
    monkeypatch.setattr(device, "check_gpu", check_gpu)
    monkeypatch.setattr(worker, "execute", lambda *_: Result(1))
    monkeypatch.setattr(worker, "start_logging", lambda _: None)
    monkeypatch.setattr(worker, "collect_less_often", lambda: None)

    def run(has_gpu, **environment):
        return asyncio.run(worker.Worker(None, environment, has_gpu).run_task(task("segment")))

    return run


def test_a_replica_that_cannot_use_its_gpu_says_why(replica):
    assert "reserved a GPU and cannot use it (The NVIDIA driver" in str(replica(True).error)
    assert replica(True, NEUROLOOM_LOGICAL_GPUS="1").error is None
    assert os.environ["CUDA_VISIBLE_DEVICES"] == "3"


def test_a_replica_that_reserved_no_gpu_sees_none(replica):
    assert replica(False).error is None
    assert os.environ["CUDA_VISIBLE_DEVICES"] == ""
