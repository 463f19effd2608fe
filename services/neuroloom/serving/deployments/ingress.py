"""The deployment behind Ray's gRPC proxy. It checks token and role, forwards, and maps errors."""

from __future__ import annotations

import asyncio
import logging
import time
from collections.abc import AsyncGenerator, AsyncIterator, Callable
from contextlib import aclosing
from dataclasses import asdict
from functools import partial
from typing import Any

import grpc
from grpc_health.v1 import health_pb2
from ray import serve
from ray.serve._private.proxy_request_response import ResponseStatus
from ray.serve.grpc_util import RayServegRPCContext as Context
from ray.serve.handle import DeploymentHandle

from neuroloom.core.errors import AuthenticationError, NeuroloomError
from neuroloom.core.progress import Progress
from neuroloom.serving.access.caller import ADMIN, Caller
from neuroloom.serving.access.limits import check_limits
from neuroloom.serving.access.permissions import check_permission
from neuroloom.serving.access.shares import OpenCalls
from neuroloom.serving.access.token_file import TokenFile
from neuroloom.serving.access.tokens import authenticate, required_digest
from neuroloom.serving.config import ServerConfig
from neuroloom.serving.deployments.call_records import keep_sending, record_call
from neuroloom.serving.deployments.logs import start_logging
from neuroloom.serving.pools import cpu_pool
from neuroloom.serving.rpc.catalogue import APPLICATION, DESCRIPTORS, PIPELINE, RPCS
from neuroloom.serving.rpc.codes import call_lost, code_of
from neuroloom.serving.rpc.details import DETAILS_KEY, status_of
from neuroloom.serving.rpc.heartbeats import with_heartbeats
from neuroloom.serving.rpc.request_ids import HONOURS_REQUEST_IDS, REQUEST_ID, with_request_id
from neuroloom.serving.rpc.shared_reads import SharedReads
from neuroloom.v1 import pipeline_pb2

# Counted apart, so that watchers cannot keep a call to cancel from getting through.
MOST_STREAMS, MOST_SINGLE_CALLS = 500, 200

_POLLED = ("GetRun", "GetStatus", "ListRuns")

_log = logging.getLogger("neuroloom")
_SERVICE_NAMED = {descriptor.full_name: service for service, descriptor in DESCRIPTORS.items()}
_Health = health_pb2.HealthCheckResponse


class Ingress:
    """Has a method for every RPC in the protos; they are added below."""

    async def __init__(  # type: ignore[misc]
        self, pipeline: DeploymentHandle, token_digest: bytes | None, config: ServerConfig
    ) -> None:
        start_logging(config.log_file)
        self._answer: Any = pipeline.options(method_name="answer", stream=True)
        self._answer_once: Any = pipeline.options(method_name="answer_once")
        count_calls = pipeline.options(method_name="count_calls").remote
        self._sending = asyncio.create_task(keep_sending(count_calls))
        self._admin = {token_digest or required_digest(): ADMIN}
        self._tokens = TokenFile(config.tokens_file, config.roots)
        self._streams = OpenCalls(MOST_STREAMS, "The server")
        self._single_calls = OpenCalls(MOST_SINGLE_CALLS, "The server")
        self._reads = SharedReads()
        self._down: asyncio.Future[set[str]] | None = None
        self._asked_at = 0.0

    async def Check(self, request: Any, grpc_context: Context) -> Any:
        """A service that has scaled to no replicas is serving: a call would start one."""
        if request.service and request.service not in _SERVICE_NAMED:
            grpc_context.set_code(grpc.StatusCode.NOT_FOUND)
            grpc_context.set_details("There is no such service.")
            return _Health()
        grpc_context.set_trailing_metadata([HONOURS_REQUEST_IDS])
        return await self._health_of(request.service)

    async def List(self, request: Any, grpc_context: Context) -> Any:
        statuses = {name: await self._health_of(name) for name in ("", *_SERVICE_NAMED)}
        return health_pb2.HealthListResponse(statuses=statuses)

    async def Watch(self, request: Any, grpc_context: Context) -> AsyncIterator[Any]:
        """Open streams without a token could use up the ingress, so this answers once."""
        answer = await self.Check(request, grpc_context)
        yield _NoMessage(grpc_context) if grpc_context.code() else answer

    async def _health_of(self, name: str) -> Any:
        # These calls need no token, so however many there are, Serve is asked once a second.
        if self._down is None or (self._down.done() and time.monotonic() > self._asked_at + 1):
            self._down = asyncio.ensure_future(asyncio.to_thread(_deployments_down))
            self._asked_at = time.monotonic()
        down = await asyncio.shield(self._down)
        if name:
            service = _SERVICE_NAMED[name]
            down = down & {service, cpu_pool(service), PIPELINE}
        return _Health(status=_Health.NOT_SERVING if down else _Health.SERVING)

    async def forward(
        self, method: str, request: Any, context: Context
    ) -> AsyncGenerator[Any, None]:
        rpc, metadata = RPCS[method], dict(context.invocation_metadata())
        request_id, started = metadata.get(REQUEST_ID), time.monotonic()
        caller, code = None, grpc.StatusCode.CANCELLED  # until the call ends in another way
        try:
            callers = self._tokens.callers() | self._admin
            caller = authenticate(metadata.get("authorization", ""), callers)
            check_permission(caller, method)
            check_limits(request)
            caller = with_request_id(caller, request_id, method, request)
            with (self._streams if rpc.streams else self._single_calls).place(caller):
                if rpc.streams:
                    responses = with_heartbeats(self._stream(method, request, caller), rpc.response)
                    async with aclosing(responses):
                        async for response in responses:
                            yield response
                else:
                    yield _response(method, await self._ask(method, request, caller))
            code = grpc.StatusCode.OK
        except Exception as error:
            if isinstance(error, AuthenticationError):
                _log.warning("A call had no valid token", extra={"method": method})
            elif not isinstance(error, NeuroloomError):
                _log.exception("A call lost its replica", extra={"method": method})
                error = call_lost(method)
            code, status = code_of(error), status_of(error, method, request)
            context.set_code(code)
            context.set_details(status.message)
            context.set_trailing_metadata([(DETAILS_KEY, status.SerializeToString())])
            yield _NoMessage(context)
        finally:
            name, lab = (caller.name, caller.lab) if caller else (None, None)
            seconds = time.monotonic() - started
            record_call(method, code.name, seconds, name, lab, request_id, _run_of(request))

    async def _ask(self, method: str, request: Any, caller: Caller) -> Any:
        ask = partial(self._answer_once.remote, method, request, caller)
        if method not in _POLLED:
            return await ask()
        rights = (caller.lab, caller.role, caller.roots)
        return await self._reads.read((method, rights, request.SerializeToString()), ask)

    async def _stream(self, method: str, request: Any, caller: Caller) -> AsyncIterator[Any]:
        if method == "WatchRun":  # a run that has ended needs no stream from the pipeline
            asked = pipeline_pb2.GetRunRequest(run_uri=request.run_uri)
            run = _response("GetRun", await self._ask("GetRun", asked, caller)).run
            if run.HasField("ended"):
                yield _response(method, {"run": run, "state": run.state})
                return
        async for event in self._answer.remote(method, request, caller):
            yield _response(method, event)


class _NoMessage:
    """Ends a call with its context's status and trailers.

    Ray's proxy takes those only from a response, but a client could mistake an empty response for
    the result. The proxy sends no message for what serialises to its own `ResponseStatus`.
    """

    def __init__(self, context: Context) -> None:
        self._status = ResponseStatus(code=context.code(), message=context.details())

    def SerializeToString(self) -> ResponseStatus:
        return self._status


def _response(method: str, event: Any) -> Any:
    if isinstance(event, NeuroloomError):
        raise event
    fields = {"progress": asdict(event)} if isinstance(event, Progress) else event
    return RPCS[method].response(**fields)


def _run_of(request: Any) -> str | None:
    return getattr(getattr(request, "run_training", request), "run_uri", None)


def _deployments_down() -> set[str]:
    try:
        found = serve.status().applications[APPLICATION].deployments
    except Exception:
        _log.exception("Serve does not say how its deployments are")
        return {PIPELINE}
    return {name for name in found if found[name].status in ("UNHEALTHY", "DEPLOY_FAILED")}


def _handler(method: str) -> Callable[..., Any]:
    async def stream(self: Ingress, request: Any, grpc_context: Context) -> AsyncIterator[Any]:
        async with aclosing(self.forward(method, request, grpc_context)) as responses:
            async for response in responses:
                yield response

    async def single(self: Ingress, request: Any, grpc_context: Context) -> Any:
        return [response async for response in self.forward(method, request, grpc_context)][-1]

    return stream if RPCS[method].streams else single


for _method in RPCS:
    setattr(Ingress, _method, _handler(_method))
