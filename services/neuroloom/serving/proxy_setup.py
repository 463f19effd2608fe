"""Runs in Ray Serve's proxy as it starts, through the callback that Serve offers for that."""

from __future__ import annotations

import asyncio
import os
from typing import Any

from ray import serve
from ray.serve._private import default_impl
from starlette.middleware import Middleware
from starlette.responses import PlainTextResponse
from starlette.types import ASGIApp, Receive, Scope, Send

from neuroloom.serving.listening import HOST_VARIABLE, address_of

# Written out, because the catalogue would bring the whole pipeline's imports into the proxy.
_APPLICATION, _ALWAYS_RUNNING = "neuroloom", {"ingress", "pipeline"}


def set_up() -> list[Middleware]:
    if host := os.environ.get(HOST_VARIABLE):
        _bind_grpc_to(host)
    return [Middleware(UnhealthyUntilServing)]


def _bind_grpc_to(host: str) -> None:
    """Serve has no setting for this. `listening.check_bound` notices if it stops working."""
    add_address = default_impl.add_grpc_address

    def add_own_address(grpc_server: Any, server_address: str) -> None:
        add_address(grpc_server, address_of(host, int(server_address.rpartition(":")[2])))

    default_impl.add_grpc_address = add_own_address


class UnhealthyUntilServing:
    """Fails the proxy's health check until the ingress and the pipeline have both started.

    KubeRay puts a head behind the Service when this check passes. Serve's own passes before any
    replica runs, so an upgrade that cannot start would get half of the new connections.
    """

    def __init__(self, app: ASGIApp) -> None:
        self._app, self._has_served = app, False

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope.get("path") == "/-/healthz" and not self._has_served:
            self._has_served = await asyncio.to_thread(_is_serving)
            if not self._has_served:
                return await PlainTextResponse("Neuroloom is starting.", 503)(scope, receive, send)
        return await self._app(scope, receive, send)


def _is_serving() -> bool:
    application = serve.status().applications.get(_APPLICATION)
    deployments = application.deployments if application else {}
    running = {
        name
        for name, found in deployments.items()
        if any(count for state, count in found.replica_states.items() if state == "RUNNING")
    }
    return running >= _ALWAYS_RUNNING
