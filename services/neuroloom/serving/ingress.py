"""The deployment behind Ray's gRPC proxy. It checks the token, forwards, and maps errors."""

from __future__ import annotations

import asyncio
import logging
from collections.abc import AsyncIterator, Callable, Mapping
from typing import Any

import grpc
from grpc_health.v1 import health_pb2
from ray import serve
from ray.serve.grpc_util import RayServegRPCContext as Context
from ray.serve.handle import DeploymentHandle

from neuroloom.core.errors import NeuroloomError, ServerError
from neuroloom.core.progress import Progress
from neuroloom.serving.codes import code_of
from neuroloom.serving.conversion import progress_message
from neuroloom.serving.rpcs import DESCRIPTORS, PIPELINE, RPCS
from neuroloom.serving.tokens import authenticate

APPLICATION = "neuroloom"

_log = logging.getLogger("ray.serve")
_SERVICE_NAMED = {descriptor.full_name: service for service, descriptor in DESCRIPTORS.items()}
_Health = health_pb2.HealthCheckResponse


class Ingress:
    """Has a method for every RPC in the protos; they are added below."""

    def __init__(self, deployments: Mapping[str, DeploymentHandle], token_digest: bytes) -> None:
        self._deployments, self._token_digest = deployments, token_digest

    async def Check(self, request: Any, grpc_context: Context) -> Any:
        """A service that has scaled to no replicas is serving: a call would start one."""
        if request.service and request.service not in _SERVICE_NAMED:
            _refuse(grpc_context, grpc.StatusCode.NOT_FOUND, "There is no such service.")
            return _Health()
        deployments = (await asyncio.to_thread(serve.status)).applications[APPLICATION].deployments
        asked = [_SERVICE_NAMED[request.service], PIPELINE] if request.service else deployments
        down = any(deployments[name].status in ("UNHEALTHY", "DEPLOY_FAILED") for name in asked)
        return _Health(status=_Health.NOT_SERVING if down else _Health.SERVING)

    async def Watch(self, request: Any, grpc_context: Context) -> AsyncIterator[Any]:
        """Open streams without a token could use up the ingress, so this answers once."""
        yield await self.Check(request, grpc_context)

    async def forward(self, method: str, request: Any, context: Context) -> AsyncIterator[Any]:
        rpc = RPCS[method]
        try:
            authenticate(context.invocation_metadata(), self._token_digest)
            deployment = self._deployments[rpc.service if method.startswith("Train") else PIPELINE]
            async for event in deployment.options(stream=True).answer.remote(method, request):  # type: ignore[union-attr]
                if isinstance(event, NeuroloomError):
                    raise event
                if isinstance(event, Progress):
                    event = {"progress": progress_message(event)}
                yield rpc.response(**event)
        except Exception as error:
            if not isinstance(error, NeuroloomError):
                _log.exception("A replica was lost")
                error = ServerError("The server lost the process that had this call. Repeat it.")
            _refuse(context, code_of(error), str(error))
            # Ray takes the status from a response's context, so a refusal needs one too.
            yield rpc.response()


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
