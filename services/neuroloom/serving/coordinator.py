"""The Pipeline deployment: it holds a run's lock and hands the run's tasks to the services."""

from __future__ import annotations

import threading
from collections.abc import AsyncIterator, Mapping
from contextlib import closing
from functools import partial
from typing import Any

from ray.serve.handle import DeploymentHandle

from neuroloom.core.progress import OnProgress
from neuroloom.evaluation.scoring import evaluate
from neuroloom.pipeline.local import worker_count
from neuroloom.pipeline.order import SERVICES, STAGES
from neuroloom.pipeline.runner import Runner
from neuroloom.pipeline.settings import parse_assignments, read_settings
from neuroloom.pipeline.status import RunStatus, status
from neuroloom.serving import conversion
from neuroloom.serving.conversion import field, optional_path_in, path_in
from neuroloom.serving.executor import ServeExecutor
from neuroloom.serving.rpcs import RPCS
from neuroloom.serving.streams import events_of
from neuroloom.workflows.exporting import export

_STAGE_OF_SERVICE = {service: stage for stage, service in SERVICES.items()}


class Coordinator:
    def __init__(
        self, services: Mapping[str, DeploymentHandle], metrics: DeploymentHandle, workers: int
    ) -> None:
        self._services, self._metrics, self._workers = services, metrics, workers

    async def answer(self, method: str, request: Any) -> AsyncIterator[Any]:
        async for event in events_of(partial(self._answer, method, request)):
            yield event

    def _answer(
        self, method: str, request: Any, progress: OnProgress, hung_up: threading.Event
    ) -> Mapping[str, Any]:
        """The fields of the call's last response."""
        root = path_in(request, "run_uri")
        if method == "GetStatus":
            return {"status": conversion.status_message(status(root))}
        if method == "Evaluate":
            truth = {
                n: optional_path_in(request, f"{n}_uri")
                for n in ("labels", "synapses", "annotated")
            }
            scores = evaluate(root, **truth, sections=conversion.tuple_in(request, "sections"))
            return conversion.scores_fields(scores)
        if method == "Export":
            file = path_in(request, "file_uri")
            path = export(root, request.layer, file, overwrite=request.overwrite, progress=progress)
            return {"file_uri": str(path)}
        wanted = field(request, "workers") if method == "Run" else None
        workers = self._workers if wanted is None else min(worker_count(wanted), self._workers)
        with closing(ServeExecutor(self._services, self._metrics, workers)) as executor:
            finished = _run(Runner(executor, progress, hung_up), method, request)
        return {"status": conversion.status_message(finished)}


def _run(runner: Runner, method: str, request: Any) -> RunStatus:
    root = path_in(request, "run_uri")
    if method == "Run":
        typed = [
            conversion.settings_in(stage, getattr(request.settings, stage)) for stage in STAGES
        ]
        settings = read_settings(None, *typed, parse_assignments(request.assignments))
        until = field(request, "until")
        return runner.run(conversion.inputs_from(request.inputs), root, settings, until)
    stage = _STAGE_OF_SERVICE[RPCS[method].service]
    settings = read_settings(None, conversion.settings_in(stage, request.settings))
    if stage == STAGES[0]:
        return runner.run(conversion.inputs_from(request.inputs), root, settings, stage)
    return runner.run_stage(root, stage, settings)
