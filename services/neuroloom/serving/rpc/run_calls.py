"""The RPCs about runs, as calls of the scheduler."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator
from typing import Any, get_args

from neuroloom.core.errors import InputError, ServerError
from neuroloom.core.progress import Progress
from neuroloom.locations.paths import AnyPath, as_path, name_below
from neuroloom.pipeline.jobs import Job, RunState
from neuroloom.pipeline.local_executor import worker_count
from neuroloom.pipeline.request import RunRequest
from neuroloom.pipeline.settings import parse_assignments, read_settings
from neuroloom.pipeline.stages import SERVICES, STAGES
from neuroloom.pipeline.status import RunInfo, RunStatus, read_status
from neuroloom.serving.access.caller import Caller
from neuroloom.serving.access.limits import LONGEST_LIST
from neuroloom.serving.queue.listing import list_order, page_token, parse_page_token
from neuroloom.serving.queue.scheduler import Scheduler
from neuroloom.serving.rpc import conversion
from neuroloom.serving.rpc.catalogue import PIPELINE, RPCS
from neuroloom.serving.rpc.conversion import field, path_in
from neuroloom.v1 import pipeline_pb2

_STAGE_OF_SERVICE = {service: stage for stage, service in SERVICES.items()}
_STATES = {
    pipeline_pb2.RunState.Value(conversion.run_state_name(state)): state
    for state in get_args(RunState)
}
_LISTED = 50
_SECONDS_BETWEEN_LOOKS = 0.1
_SECONDS_BETWEEN_READS = 1.0


class RunCalls:
    def __init__(self, scheduler: Scheduler) -> None:
        self._scheduler = scheduler

    async def stream(self, method: str, request: Any, caller: Caller) -> AsyncIterator[Any]:
        """Each `Progress`, and the fields of each other response."""
        root = path_in(request, "run_uri")
        if method == "WatchRun":
            async for fields in self._watch(root):
                yield fields
            return
        asked = run_request_in(method, request)
        await asyncio.to_thread(self._scheduler.submit, root, asked, caller)
        async for job, progress in self._follow(root, from_start=True):
            if progress:
                yield progress
            elif failure := job.failure():
                raise failure
            elif not job.is_active:
                status = await asyncio.to_thread(read_status, root)
                yield {"status": conversion.status_message(status)}

    def answer(self, method: str, request: Any, caller: Caller) -> dict[str, Any]:
        """The fields of the response to a call that does not stream."""
        if method == "ListRuns":
            return self._list(request, caller)
        root = path_in(request, "run_uri")
        if method == "SubmitRun":
            job = self._scheduler.submit(root, run_request_in(method, request), caller)
            return {"run": _message(root, job)}
        if method == "CancelRun":
            return _described(root, self._scheduler.cancel(root))
        if method == "GetRun":
            return _described(root, self._scheduler.job(root))
        raise ServerError(f"This server has no operation for the call {method}. Upgrade it.")

    def _list(self, request: Any, caller: Caller) -> dict[str, Any]:
        limit = _LISTED if field(request, "limit") is None else request.limit
        if not 0 < limit <= LONGEST_LIST:
            raise InputError(f"--limit cannot be {limit}. Give 1 to {LONGEST_LIST}.")
        if not set(request.states) <= _STATES.keys():
            raise InputError("states has an unknown state. Leave it empty for all.")
        states = {_STATES[number] for number in request.states or _STATES}
        owner, places = field(request, "owner"), [as_path(root).resolve() for root in caller.roots]

        def wanted(root: AnyPath, job: Job) -> bool:
            if job.state not in states or owner not in (None, job.owner):
                return False
            if not caller.is_admin and job.owner != caller.lab:
                return False
            is_in_roots = not places or any(name_below(root, place) for place in places)
            return is_in_roots and str(root).startswith(request.prefix)

        found = self._scheduler.jobs(limit + 1, wanted, parse_page_token(request.page_token))
        token = page_token(list_order(*found[limit - 1])) if len(found) > limit else ""
        return {"runs": [_message(*entry) for entry in found[:limit]], "next_page_token": token}

    async def _watch(self, root: AnyPath) -> AsyncIterator[dict[str, Any]]:
        async for job, progress in self._follow(root, from_start=False):
            fields: dict[str, Any] = {"state": conversion.run_state_name(job.state)}
            if progress or job.is_active:
                shown = progress or Progress(
                    "server", "wait", 0, 0, note=f"The run is {job.state}."
                )
                yield fields | {"progress": conversion.progress_message(shown)}
            else:
                yield fields | await asyncio.to_thread(_described, root, job)

    async def _follow(
        self, root: AnyPath, *, from_start: bool
    ) -> AsyncIterator[tuple[Job, Progress | None]]:
        """Yields a run's job with each progress, and without one whenever its state is new.

        The last job has ended. Another server's run is polled.
        """
        shown: Progress | None = None
        state = None
        while True:
            if live := self._scheduler.live(root):
                number, has_left = 0 if from_start else None, False
                while not has_left:
                    has_left, job = live.left.is_set(), live.job
                    if job.is_active and job.state != state:
                        state = job.state
                        yield job, None
                    for event in live.events_after(number):
                        number, shown = event
                        yield live.job, shown
                    await asyncio.sleep(0 if has_left else _SECONDS_BETWEEN_LOOKS)
                if not live.job.is_active:
                    yield live.job, None
                    return
            job = await asyncio.to_thread(self._scheduler.job, root)
            if job.state != state:
                state = job.state
                yield job, None
            if not job.is_active:
                return
            if job.progress and job.progress != shown:
                yield job, (shown := job.progress)
            await asyncio.sleep(_SECONDS_BETWEEN_READS)


def run_request_in(method: str, request: Any) -> RunRequest:
    """What `Run`, `SubmitRun` or a stage's own RPC asks for."""
    if "settings" not in request.DESCRIPTOR.fields_by_name:
        raise ServerError(f"This server has no operation for the call {method}. Upgrade it.")
    if RPCS[method].service == PIPELINE:
        typed = [conversion.settings_in(s, getattr(request.settings, s)) for s in STAGES]
        settings = read_settings(None, *typed, parse_assignments(request.assignments))
        workers = None if field(request, "workers") is None else worker_count(request.workers)
        inputs = conversion.inputs_from(request.inputs)
        return RunRequest(inputs, settings, field(request, "until"), workers)
    stage = _STAGE_OF_SERVICE[RPCS[method].service]
    settings = read_settings(None, conversion.settings_in(stage, request.settings))
    if method == "Classify" and request.onward:
        return RunRequest.retyping(settings)
    starts_run = stage == STAGES[0]
    return RunRequest(
        conversion.inputs_from(request.inputs) if starts_run else None, settings, stage
    )


def _described(root: AnyPath, job: Job) -> dict[str, Any]:
    try:
        stages = read_status(root)
    except InputError:  # being rewritten or damaged, which the job's own error explains
        stages = None
    return {"run": _message(root, job, stages)}


def _message(root: AnyPath, job: Job, stages: RunStatus | None = None) -> Any:
    times = (job.submitted, job.started, job.ended)
    info = RunInfo(
        root, job.state, *times, job.progress, job.error, stages, job.owner, job.token_name
    )
    return conversion.run_message(info)
