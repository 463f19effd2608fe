"""The deployment behind Ray's gRPC proxy. It checks the token, forwards, and maps errors."""

from __future__ import annotations

import asyncio
import logging
import time
from collections import Counter
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any

import grpc
from grpc_health.v1 import health_pb2
from ray import serve
from ray.serve.grpc_util import RayServegRPCContext as Context
from ray.serve.handle import DeploymentHandle

from neuroloom.core.errors import AuthenticationError, BusyError, NeuroloomError
from neuroloom.core.progress import Progress
from neuroloom.serving.access.limits import check_limits
from neuroloom.serving.access.tokens import authenticate, required_digest
from neuroloom.serving.deployments.logs import start_logging
from neuroloom.serving.pools import cpu_pool
from neuroloom.serving.rpc.catalogue import APPLICATION, DESCRIPTORS, PIPELINE, RPCS
from neuroloom.serving.rpc.codes import call_lost, code_of

# Counted apart, so that watchers cannot keep a call to cancel from getting through.
MOST_STREAMS, MOST_SINGLE_CALLS = 500, 200

_log = logging.getLogger("neuroloom")
_SERVICE_NAMED = {descriptor.full_name: service for service, descriptor in DESCRIPTORS.items()}
_Health = health_pb2.HealthCheckResponse


class Ingress:
    """Has a method for every RPC in the protos; they are added below."""

    def __init__(
        self, pipeline: DeploymentHandle, token_digest: bytes | None, log_file: str | None
    ) -> None:
        start_logging(log_file)
        self._pipeline: Any = pipeline.options(stream=True)
        self._token_digest = token_digest or required_digest()
        self._open: Counter[bool] = Counter()
        self._down: asyncio.Future[set[str]] | None = None
        self._asked_at = 0.0

    async def Check(self, request: Any, grpc_context: Context) -> Any:
        """A service that has scaled to no replicas is serving: a call would start one."""
        if request.service and request.service not in _SERVICE_NAMED:
            _refuse(grpc_context, grpc.StatusCode.NOT_FOUND, "There is no such service.")
            return _Health()
        # These calls need no token, so however many there are, Serve is asked once a second.
        if self._down is None or (self._down.done() and time.monotonic() > self._asked_at + 1):
            self._down = asyncio.ensure_future(asyncio.to_thread(_deployments_down))
            self._asked_at = time.monotonic()
        down = await asyncio.shield(self._down)
        if request.service:
            service = _SERVICE_NAMED[request.service]
            down = down & {service, cpu_pool(service), PIPELINE}
        return _Health(status=_Health.NOT_SERVING if down else _Health.SERVING)

    async def Watch(self, request: Any, grpc_context: Context) -> AsyncIterator[Any]:
        """Open streams without a token could use up the ingress, so this answers once."""
        yield await self.Check(request, grpc_context)

    async def forward(self, method: str, request: Any, context: Context) -> AsyncIterator[Any]:
        rpc = RPCS[method]
        try:
            authenticate(context.invocation_metadata(), self._token_digest)
            check_limits(request)
            with self._place(rpc.streams):
                async for event in self._pipeline.answer.remote(method, request):
                    if isinstance(event, NeuroloomError):
                        raise event
                    is_progress = isinstance(event, Progress)
                    yield rpc.response(**({"progress": asdict(event)} if is_progress else event))
        except Exception as error:
            if isinstance(error, AuthenticationError):
                _log.warning("A call had no valid token", extra={"method": method})
            elif not isinstance(error, NeuroloomError):
                _log.exception("A call lost its replica", extra={"method": method})
                error = call_lost(method)
            _refuse(context, code_of(error), str(error))
            # Ray takes the status from a response's context, so a refusal needs one too.
            yield rpc.response()

    @contextmanager
    def _place(self, streams: bool) -> Iterator[None]:
        if self._open[streams] >= (MOST_STREAMS if streams else MOST_SINGLE_CALLS):
            raise BusyError("The server has too many open calls. Repeat this one later.")
        self._open[streams] += 1
        try:
            yield
        finally:
            self._open[streams] -= 1


def _deployments_down() -> set[str]:
    try:
        found = serve.status().applications[APPLICATION].deployments
    except Exception:
        _log.exception("Serve does not say how its deployments are")
        return {PIPELINE}
    return {name for name in found if found[name].status in ("UNHEALTHY", "DEPLOY_FAILED")}


def _refuse(context: Context, code: grpc.StatusCode, message: str) -> None:
    context.set_code(code)
    context.set_details(message[:2000])  # gRPC drops trailers over 8 kB


def _handler(method: str) -> Callable[..., Any]:
    async def stream(self: Ingress, request: Any, grpc_context: Context) -> AsyncIterator[Any]:
        async for response in self.forward(method, request, grpc_context):
            yield response

    async def single(self: Ingress, request: Any, grpc_context: Context) -> Any:
        return [response async for response in self.forward(method, request, grpc_context)][-1]

    return stream if RPCS[method].streams else single


for _method in RPCS:
    setattr(Ingress, _method, _handler(_method))
