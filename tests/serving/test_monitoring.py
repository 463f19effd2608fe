"""The metrics and the log of calls, without Ray. `test_cluster` has them on a real Prometheus."""

import asyncio
import json
import logging
from collections import Counter
from dataclasses import replace
from types import SimpleNamespace

import pytest
from prometheus_client import CollectorRegistry

from neuroloom.core.errors import TaskFailedError
from neuroloom.core.progress import Progress
from neuroloom.pipeline.jobs import Job
from neuroloom.pipeline.stages import STAGES, steps_of
from neuroloom.pipeline.tasks import Result, Task
from neuroloom.serving.config import server_config
from neuroloom.serving.deployments import call_records
from neuroloom.serving.deployments.logs import JsonLines
from neuroloom.serving.deployments.metrics import ServerState, TaskMetrics
from neuroloom.serving.monitoring.calls import CallMetrics
from neuroloom.serving.monitoring.progress import STAGE_COSTS, share_done
from neuroloom.serving.monitoring.usage import SINCE
from neuroloom.store.run import Run


def test_each_lab_is_charged_for_its_runs_tasks_at_the_given_prices():
    services = {"aligner": {"cpus": 2}, "segmenter": {"gpus": 0.25}}
    config = server_config({"services": services, "processor_hour_price": 1, "gpu_hour_price": 40})
    failed = Job(request={}, owner="bo").ending(TaskFailedError("It broke."))
    scheduler = SimpleNamespace(
        live_runs=list, outcomes=Counter(), run_counts=Counter, known_jobs=lambda: {"/c": failed}
    )
    registry = CollectorRegistry()
    tasks = TaskMetrics(registry, config)
    replicas = {"segmenter": {"running": 3, "starting": 5, "stopping": 1}}
    registry.register(ServerState(config, scheduler, tasks, lambda: replicas))

    def value(name, **labels):
        return registry.get_sample_value(f"neuroloom_{name}", labels)

    task, hour = Task("/a", "align", "render", 0, ""), Result(3600)
    tasks.count("aligner", task, hour, "ada")
    tasks.count("segmenter", replace(task, run="/b"), hour, "ada")
    tasks.count("morphology", replace(task, run="/c"), Result(1800, error=failed.failure()), "bo")
    costs = {lab: value("lab_cost_total", lab=lab, since=SINCE) for lab in ("ada", "bo")}
    assert costs == {"ada": 2 + 10, "bo": 0.5}
    assert value("lab_gpu_seconds_total", lab="ada", since=SINCE) == 900
    assert value("lab_processor_seconds_total", lab="ada", since=SINCE) == 7200
    assert value("run_cost_total", run="/c", lab="bo", since=SINCE) == 0.5
    assert value("replica_cost_per_hour", service="segmenter") == 40


def test_the_stages_costs_are_those_of_their_steps(finished):
    run = Run.open(finished)
    costs = {stage: sum(step.cost for step in steps_of(run, stage)) for stage in STAGES}
    shares = {stage: cost / sum(costs.values()) for stage, cost in costs.items()}
    pinned = {stage: cost / sum(STAGE_COSTS.values()) for stage, cost in STAGE_COSTS.items()}
    assert shares == pytest.approx(pinned, abs=0.05)


@pytest.mark.parametrize("costs", [list(STAGE_COSTS.values()), [90, 1, 1, 50, 1, 9, 30]])
def test_progress_does_not_fall_when_the_stages_are_called_one_by_one(costs):
    shares = []
    for place, stage in enumerate(STAGES):
        for done in range(5):
            own = (sum(costs[:place]) + costs[place] * done / 4) / sum(costs[: place + 1])
            progress = Progress(stage, "step", done, 4, run_done=own)
            shares.append(share_done(Job(request={"until": stage}, progress=progress)))
    assert shares == pytest.approx(sorted(shares))
    assert (shares[0], shares[-1]) == (0, 1)
    assert len(set(shares)) > 10


def test_calls_are_logged_and_counted_once(monkeypatch):
    monkeypatch.setattr(call_records, "_SECONDS_BETWEEN_BATCHES", 0)
    call_records._unsent.clear()
    lines, registry = [], CollectorRegistry()
    log, handler = logging.Logger("calls"), logging.Handler()
    handler.emit = lambda record: lines.append(json.loads(JsonLines().format(record)))
    log.addHandler(handler)
    monkeypatch.setattr(call_records, "_log", log)
    metrics = CallMetrics(registry)

    async def send(records):
        metrics.count(records)

    async def serve():
        sending = asyncio.create_task(call_records.keep_sending(send))
        call_records.record_call("EditSegments", "OK", 2.0, "ada", "smith", "r\n1", "/a")
        call_records.record_call("GetRun", "OK", 0.01, "ada", "smith", None, "/a")
        call_records.record_call("GetRun", "UNAUTHENTICATED", 0.01, None, None, None, None)
        await asyncio.sleep(0.05)
        sending.cancel()

    asyncio.run(serve())
    assert [(line["method"], line["code"]) for line in lines] == [
        ("EditSegments", "OK"),
        ("GetRun", "UNAUTHENTICATED"),
    ]
    assert lines[0].items() >= {"token_name": "ada", "request_id": "r\n1", "run": "/a"}.items()
    value, token = registry.get_sample_value, {"lab": "smith", "token_name": "ada", "since": SINCE}
    assert value("neuroloom_calls_total", {"method": "GetRun"}) == 2
    assert value("neuroloom_call_codes_total", {"code": "UNAUTHENTICATED"}) == 1
    assert value("neuroloom_token_calls_total", token) == 2
