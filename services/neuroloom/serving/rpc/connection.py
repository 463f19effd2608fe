"""A client's channel to a server: its address, TLS, token, waiting and errors."""

from __future__ import annotations

import ipaddress
import re
import time
import uuid
from contextlib import suppress
from contextvars import ContextVar
from importlib import import_module
from typing import Any

import grpc
from grpc_health.v1 import health_pb2, health_pb2_grpc

from neuroloom.core.errors import InputError, ServerError, first_line
from neuroloom.core.progress import OnProgress, Progress, ignore_progress
from neuroloom.locations.paths import Location, as_path
from neuroloom.serving.access import tokens
from neuroloom.serving.rpc import conversion
from neuroloom.serving.rpc.catalogue import DESCRIPTORS, RPCS
from neuroloom.serving.rpc.details import error_from
from neuroloom.serving.rpc.request_ids import HONOURS_REQUEST_IDS, REQUEST_ID

chosen_request_id: ContextVar[str | None] = ContextVar("request_id", default=None)
"""If it is not set, each call gets a new id."""

_REPEATED = ("SubmitRun", "EditSegments")
_MOST_REPEATS, _SECONDS_BETWEEN_REPEATS = 3, 2
_CHANNEL_OPTIONS = [
    ("grpc.initial_reconnect_backoff_ms", 200),
    ("grpc.max_reconnect_backoff_ms", 1000),
    # Pings notice a server that has vanished, for which a watcher would wait for ever. Servers
    # hang up on more frequent pings.
    ("grpc.keepalive_time_ms", 330_000),
    ("grpc.http2.max_pings_without_data", 0),
]
_BAD_HANDSHAKE = re.compile(
    "CERTIFICATE_VERIFY|Hostname Verification|peer certificate|WRONG_VERSION"
)


class Connection:
    def __init__(
        self,
        address: str,
        token: str | None,
        tls: bool,
        ca_file: Location | None,
        wait_seconds: float,
    ) -> None:
        parts = re.fullmatch(r"([\w.-]+|\[[\da-fA-F:.]+\]):(\d{1,5})", address)
        if not parts or not 0 < int(parts[2]) < 65536:
            raise InputError(
                f"--server cannot be '{address}'. Give HOST:PORT, like localhost:9000."
            )
        self._address, self._wait_seconds, self._is_up = address, wait_seconds, False
        self._honours_request_ids = False
        self._is_local = _is_loopback(parts[1])
        self._token = (
            tokens.checked_token(token, "the call") if token else tokens.configured_token()
        )
        options: list[tuple[str, Any]] = [*_CHANNEL_OPTIONS, ("grpc.default_authority", address)]
        if self._is_local:
            options.append(("grpc.enable_http_proxy", 0))
        # Naming the loopback address spares a question to the name server.
        target = f"127.0.0.1:{parts[2]}" if parts[1] == "localhost" else address
        if tls or ca_file is not None:
            trust = grpc.ssl_channel_credentials(None if ca_file is None else _authority(ca_file))
            self._channel = grpc.secure_channel(target, trust, options)
        else:
            self._channel = grpc.insecure_channel(target, options)

    def close(self) -> None:
        self._channel.close()

    def call(self, method: str, progress: OnProgress = ignore_progress, /, **fields: Any) -> Any:
        """The call's last response."""
        return self.results(method, progress, **fields)[-1]

    def results(
        self, method: str, progress: OnProgress = ignore_progress, /, **fields: Any
    ) -> list[Any]:
        """The responses that are not progress.

        A submission or an edit that breaks off is repeated, since its caller could not tell
        whether it was made.
        """
        request_id = chosen_request_id.get() or uuid.uuid4().hex
        self.wait_until_serving(progress)
        can_repeat = method in _REPEATED and self._honours_request_ids
        for _ in range(_MOST_REPEATS if can_repeat else 0):
            with suppress(ServerError):
                return self._attempt(method, request_id, progress, fields)
            time.sleep(_SECONDS_BETWEEN_REPEATS)
            self.wait_until_serving(progress)
        return self._attempt(method, request_id, progress, fields)

    def _attempt(
        self, method: str, request_id: str, progress: OnProgress, fields: dict[str, Any]
    ) -> list[Any]:
        rpc = RPCS[method]
        stubs = import_module(f"neuroloom.v1.{rpc.service}_pb2_grpc")
        stub = getattr(stubs, f"{DESCRIPTORS[rpc.service].name}Stub")(self._channel)
        # A stored token is this machine's own, and is never sent to another.
        token = self._token or (tokens.stored_token() if self._is_local else None)
        metadata = [("authorization", f"Bearer {token}")] if token else []
        metadata.append((REQUEST_ID, request_id))
        try:
            call = getattr(stub, method)(rpc.request(**fields), metadata=metadata)
            return _results(call, progress) if rpc.streams else [call]
        except grpc.RpcError as failure:
            trailers = failure.trailing_metadata() or ()
            error = error_from(failure.code(), failure.details() or "", trailers)
            if isinstance(error, ServerError):
                self._is_up = False
                error = ServerError(
                    f"The call to {self._address} broke off ({first_line(error)}). Finished work "
                    "is kept, and a run goes on when the server is back: repeat the call then."
                )
            raise error from None

    def wait_until_serving(self, progress: OnProgress) -> None:
        health = health_pb2_grpc.HealthStub(self._channel)
        deadline = time.monotonic() + self._wait_seconds
        note = f"Waiting for a server at {self._address}."
        while not self._is_up:
            try:
                _, call = health.Check.with_call(health_pb2.HealthCheckRequest(), timeout=10)
                self._honours_request_ids = HONOURS_REQUEST_IDS in (call.trailing_metadata() or ())
                self._is_up = True
                return
            except grpc.RpcError as failure:
                if _BAD_HANDSHAKE.search(failure.details() or ""):
                    raise InputError(
                        f"TLS with {self._address} failed: it has none, or a certificate that is "
                        "not trusted for that name. Check the address, --tls and --ca-file."
                    ) from None
                if time.monotonic() > deadline:
                    raise ServerError(
                        f"No server answered at {self._address} within {self._wait_seconds:g} s. "
                        "Start one with `neuroloom serve`, or check the address and --tls."
                    ) from None
            if note:
                progress(Progress("connect", "wait", 0, 0, note=note))
                note = ""
            time.sleep(0.3)


def _results(call: Any, progress: OnProgress) -> list[Any]:
    results = []
    try:
        for response in call:
            if response.HasField("progress"):
                progress(conversion.progress_from(response.progress))
            elif response.WhichOneof("event"):
                results.append(response)
    finally:
        call.cancel()
    if not results:
        raise ServerError("The server ended the call without a result. Repeat it.")
    return results


def _authority(file: Location) -> bytes:
    path = as_path(file)
    content = path.read_bytes() if path.is_file() else b""
    if b"-----BEGIN CERTIFICATE-----" not in content:
        raise InputError(f"{path} is absent or holds no PEM certificate. Check --ca-file.")
    return content


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host == "localhost"
