"""The dashboards' queries on a real Prometheus, after a known set of runs.

The scheduler and the metrics are the server's own, but tasks run in this process. `test_cluster`
has the same queries with Ray.
"""

from collections import Counter
from concurrent.futures import Future
from contextlib import ExitStack, closing
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from prometheus_client import CollectorRegistry, start_http_server

from neuroloom.core.errors import TaskFailedError
from neuroloom.pipeline.image_inputs import ImageInputs
from neuroloom.pipeline.request import RunRequest
from neuroloom.pipeline.settings import Settings
from neuroloom.pipeline.stages import SERVICES, STAGES
from neuroloom.pipeline.tasks import Result, execute
from neuroloom.serving.access.caller import ADMIN, current_caller
from neuroloom.serving.access.roots import Roots
from neuroloom.serving.config import server_config
from neuroloom.serving.deployments.metrics import ServerState, TaskMetrics
from neuroloom.serving.queue.scheduler import Scheduler
from neuroloom.serving.rpc.run_calls import RunCalls
from neuroloom.v1 import pipeline_pb2
from tests.deployment.dashboards import panel_queries
from tests.rigs.prometheus import scraping
from tests.support import wait_until

KNOWN = {
    "staged": ("ada", "done"),
    "mended": ("ada", "done"),
    "failed": ("bo", "failed"),
    "cancelled": ("bo", "cancelled"),
    "running": ("bo", "running"),
    "queued": ("bo", "queued"),
}


class Executor:
    """Each task counts as one second. It fails the runs in `broken`, and never ends `running`."""

    def __init__(self, metrics, registry):
        self._metrics, self._registry = metrics, registry
        self.broken, self.sent, self.shares = {"failed", "mended"}, Counter(), []

    def capacity(self, stage):
        return 1

    def submit(self, task):
        future, name, lab = Future(), task.run.rpartition("/")[2], current_caller().lab
        if name == "running":
            return future
        if name == "staged":
            labels = {"run": task.run}
            self.shares.append(
                self._registry.get_sample_value("neuroloom_run_progress_ratio", labels)
            )
        result = (
            Result(1, error=TaskFailedError("Planted")) if name in self.broken else execute(task)
        )
        self.sent[lab] += 1
        self._metrics.count(SERVICES[task.stage], task, replace(result, seconds=1), lab)
        future.set_result(result)
        return future


@pytest.fixture(scope="module")
def known(tissue, tmp_path_factory):
    folder, registry = tmp_path_factory.mktemp("known"), CollectorRegistry()
    np.save(folder / "images.npy", tissue.images[:12, :96, :96])
    inputs = ImageInputs.parse(folder / "images.npy", "6x6x30", True, None, "128x128x12")
    config = server_config({"max_runs": 1, "processor_hour_price": 7200})
    executor = Executor(metrics := TaskMetrics(registry, config), registry)

    with ExitStack() as stack:
        scheduler = Scheduler(config, Roots([str(folder)]), lambda _: executor)
        stack.enter_context(closing(scheduler))
        registry.register(ServerState(config, scheduler, metrics, dict))
        exporter, _ = start_http_server(0, "127.0.0.1", registry)
        stack.callback(exporter.shutdown)
        _, rows = stack.enter_context(scraping(folder, exporter.server_port))

        def submit(name, stage="align", waits=True):
            request = RunRequest(inputs if stage == "align" else None, Settings(), stage)
            scheduler.submit(folder / name, request, replace(ADMIN, lab=KNOWN[name][0]))
            wait_until(lambda: not waits or not scheduler.live(folder / name), 600)

        for stage in STAGES:
            submit("staged", stage)
        submit("failed")
        submit("mended")
        executor.broken.remove("mended")
        submit("mended")
        for name in ("running", "cancelled", "queued"):
            submit(name, waits=False)
        scheduler.cancel(folder / "cancelled")
        wait_until(lambda: scheduler.job(folder / "running").progress)
        (now,) = rows("time() + vector(0)").values()
        wait_until(lambda: rows(f"timestamp(up) > {now} and up == 1"), pause=0.3)
        listed = RunCalls(scheduler).answer("ListRuns", pipeline_pb2.ListRunsRequest(), ADMIN)
        queries = dict(panel_queries("1h"))
        yield SimpleNamespace(
            runs={run.run_uri.rpartition("/")[2]: run for run in listed["runs"]},
            panel=lambda title: rows(queries[title]),
            executor=executor,
        )


def state_of(run):
    return pipeline_pb2.RunState.Name(run.state).removeprefix("RUN_STATE_").lower()


def test_the_counts_equal_list_runs(known):
    listed = {name: (run.owner, state_of(run)) for name, run in known.runs.items()}
    assert listed == KNOWN
    assert known.panel("Runs by lab") == Counter(listed.values())
    for state, count in Counter(map(state_of, known.runs.values())).items():
        assert known.panel(state.title()) == {(): count}


def test_the_failed_run_is_named_with_its_step(known):
    run = known.runs["failed"]
    where = ("TaskFailedError", "bo", run.run_uri, "align", run.progress.step)
    assert known.panel("Failed runs") == {where: pytest.approx(run.ended.ToMilliseconds(), abs=2)}
    assert known.panel("Failed attempts by step") == {("align", run.progress.step): 2 * 3}


def test_the_running_run_is_shown_at_its_step(known):
    run = known.runs["running"]
    where = ("bo", run.run_uri, "align", run.progress.step)
    assert known.panel("Present step") == {where: run.progress.total}
    assert known.panel("Progress").keys() == {(run.run_uri,)}


def test_progress_never_falls_as_the_stages_are_called(known):
    shares = known.executor.shares
    assert shares == sorted(shares)
    assert shares[0] < 0.05 < 0.95 < shares[-1]


def test_each_lab_is_charged_for_every_attempt(known):
    sent = known.executor.sent
    assert known.panel("Cost by lab") == pytest.approx({("ada",): 2 * sent["ada"], ("bo",): 2 * 3})
    assert sum(known.panel("Cost by run").values()) == pytest.approx(2 * sent.total())
