"""A Python client of `neuroloom serve`."""

from __future__ import annotations

import ipaddress
import re
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any, Self

import grpc
from grpc_health.v1 import health_pb2, health_pb2_grpc

from neuroloom.core.errors import InputError, ServerError
from neuroloom.core.progress import OnProgress, Progress, ignore_progress
from neuroloom.core.sections import Sections, parse_sections
from neuroloom.evaluation.scoring import Scores
from neuroloom.models.cards import Card, Kind
from neuroloom.pipeline.local import worker_count
from neuroloom.pipeline.order import SERVICES, STAGES
from neuroloom.pipeline.requests import Inputs, Size, parse_size
from neuroloom.pipeline.settings import Settings, read_settings
from neuroloom.pipeline.status import RunStatus
from neuroloom.serving import conversion, tokens
from neuroloom.serving.codes import error_of
from neuroloom.serving.rpcs import DESCRIPTORS, RPCS
from neuroloom.storage.files import Location, local_path

__all__ = ["Client"]

_CHANNEL_OPTIONS = [
    ("grpc.initial_reconnect_backoff_ms", 200),
    ("grpc.max_reconnect_backoff_ms", 1000),
]


class Client:
    """Calls the services as the package's own functions are called, and raises the same errors.

    Paths are made absolute here and opened by the server, so both must see the same files.

    Args:
        address: HOST:PORT.
        token: By default NEUROLOOM_TOKEN or, for a server on this machine, the one it stored.
        wait_seconds: How long a call waits for a server that is still starting.
    """

    def __init__(
        self,
        address: str = "localhost:9000",
        *,
        token: str | None = None,
        wait_seconds: float = 300,
    ) -> None:
        parts = re.fullmatch(r"([\w.-]+|\[[\da-fA-F:.]+\]):(\d{1,5})", address)
        if not parts or not 0 < int(parts[2]) < 65536:
            raise InputError(
                f"--server cannot be '{address}'. Give HOST:PORT, like localhost:9000."
            )
        self._address, self._wait_seconds = address, wait_seconds
        self._is_local = _is_loopback(parts[1])
        self._token = (
            tokens.checked_token(token, "the call") if token else tokens.configured_token()
        )
        no_proxy = [("grpc.enable_http_proxy", 0)] * self._is_local
        # Naming the loopback address spares a question to the name server.
        target = f"127.0.0.1:{parts[2]}" if parts[1] == "localhost" else address
        self._channel = grpc.insecure_channel(target, _CHANNEL_OPTIONS + no_proxy)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._channel.close()

    def run(
        self,
        images: Location,
        out: Location,
        *,
        voxel_size: Size | None = None,
        aligned: bool = False,
        segmentation: Location | None = None,
        until: str | None = None,
        block_size: Size | None = None,
        workers: int | None = None,
        config: Location | None = None,
        settings: Mapping[str, Any] | None = None,
        progress: OnProgress = ignore_progress,
    ) -> RunStatus:
        """As `neuroloom.run`. `workers` can only lower the server's own limit."""
        chosen = read_settings(config, settings)
        inputs = Inputs.parse(images, voxel_size, aligned, segmentation, block_size)
        response = self._call(
            "Run",
            progress,
            run_uri=_uri(out),
            inputs=conversion.inputs_message(inputs),
            settings=_chosen(chosen),
            until=until,
            workers=None if workers is None else min(worker_count(workers), 2**31),
        )
        return conversion.status_from(response.status)

    def run_stage(
        self,
        run: Location,
        stage: str,
        *,
        settings: Mapping[str, Any] | None = None,
        progress: OnProgress = ignore_progress,
    ) -> RunStatus:
        """Asks one service for its stage of a run. Start the run with `run(..., until="align")`."""
        if stage not in STAGES[1:]:
            raise InputError(f"The stage cannot be '{stage}'. Use one of: {', '.join(STAGES[1:])}.")
        chosen = _chosen(read_settings(None, settings))
        if others := set(chosen) - {stage}:
            raise InputError(
                f"Settings of {min(others)} have no effect on {stage}. Leave them out."
            )
        method = DESCRIPTORS[SERVICES[stage]].methods[0].name
        response = self._call(method, progress, run_uri=_uri(run), settings=chosen.get(stage))
        return conversion.status_from(response.status)

    def status(self, run: Location) -> RunStatus:
        """As `neuroloom.status`."""
        return conversion.status_from(self._call("GetStatus", run_uri=_uri(run)).status)

    def evaluate(
        self,
        run: Location,
        *,
        labels: Location | None = None,
        synapses: Location | None = None,
        annotated: Location | None = None,
        sections: Sections | None = None,
    ) -> Scores:
        """As `neuroloom.evaluate`."""
        response = self._call(
            "Evaluate",
            run_uri=_uri(run),
            labels_uri=_uri(labels),
            synapses_uri=_uri(synapses),
            annotated_uri=_uri(annotated),
            sections=_sections(sections, "--sections"),
        )
        return conversion.scores_from(response)

    def export(
        self,
        run: Location,
        layer: str,
        file: Location,
        *,
        overwrite: bool = False,
        progress: OnProgress = ignore_progress,
    ) -> Path:
        """As `neuroloom.export`."""
        fields = {
            "run_uri": _uri(run),
            "layer": layer,
            "file_uri": _uri(file),
            "overwrite": overwrite,
        }
        return Path(self._call("Export", progress, **fields).file_uri)

    def train_segmenter(
        self,
        images: Location,
        out: Location,
        *,
        progress: OnProgress = ignore_progress,
        **options: Any,
    ) -> Card:
        """As `neuroloom.train_segmenter`."""
        training = _training(images, out, **options)
        return _card("segmenter", self._call("TrainSegmenter", progress, training=training))

    def train_synapses(
        self,
        images: Location,
        out: Location,
        *,
        synapses: Location,
        annotated: Location | None = None,
        progress: OnProgress = ignore_progress,
        **options: Any,
    ) -> Card:
        """As `neuroloom.train_synapses`."""
        response = self._call(
            "TrainSynapses",
            progress,
            training=_training(images, out, **options),
            synapses_uri=_uri(synapses),
            annotated_uri=_uri(annotated),
        )
        return _card("synapses", response)

    def _call(self, method: str, progress: OnProgress = ignore_progress, /, **fields: Any) -> Any:
        """The call's last response."""
        rpc = RPCS[method]
        stubs = import_module(f"neuroloom.v1.{rpc.service}_pb2_grpc")
        stub = getattr(stubs, f"{DESCRIPTORS[rpc.service].name}Stub")(self._channel)
        self._wait_until_serving(progress)
        # A stored token is this machine's own, and is never sent to another.
        token = self._token or (tokens.stored_token() if self._is_local else None)
        metadata = [("authorization", f"Bearer {token}")] if token else []
        with self._translating_errors():
            call = getattr(stub, method)(rpc.request(**fields), metadata=metadata)
            if not rpc.streams:
                return call
            try:
                for response in call:
                    if response.HasField("progress"):
                        progress(conversion.progress_from(response.progress))
            finally:
                call.cancel()
            return response

    def _wait_until_serving(self, progress: OnProgress) -> None:
        health, deadline = (
            health_pb2_grpc.HealthStub(self._channel),
            time.monotonic() + self._wait_seconds,
        )
        note = f"Waiting for a server at {self._address}."
        while True:
            try:
                health.Check(health_pb2.HealthCheckRequest(), timeout=10)
                return
            except grpc.RpcError:
                if time.monotonic() > deadline:
                    raise ServerError(
                        f"No server answered at {self._address} within {self._wait_seconds:g} s. "
                        "Start one with `neuroloom serve`, or check the address."
                    ) from None
            if note:
                progress(Progress("connect", "wait", 0, 0, note=note))
                note = ""
            time.sleep(0.3)

    @contextmanager
    def _translating_errors(self) -> Iterator[None]:
        try:
            yield
        except grpc.RpcError as failure:
            error = error_of(failure.code(), failure.details())
            if isinstance(error, ServerError):
                error = ServerError(
                    f"The call to {self._address} broke off ({error}). "
                    "Finished work is kept: repeat it when the server is back."
                )
            raise error from None


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host == "localhost"


def _uri(location: Location | None) -> str | None:
    return None if location is None else str(local_path(location))


def _chosen(settings: Settings) -> dict[str, Any]:
    return settings.model_dump(exclude_unset=True)


def _sections(sections: Sections | None, flag: str) -> dict[str, int] | None:
    if sections is None:
        return None
    return dict(zip(("first", "stop"), parse_sections(sections, flag), strict=True))


def _training(
    images: Location,
    out: Location,
    *,
    labels: Location,
    voxel_size: Size | None = None,
    sections: Sections | None = None,
    validate: Sections | None = None,
    start: Location | None = None,
    **plain: Any,
) -> dict[str, Any]:
    return {
        "images_uri": _uri(images),
        "model_uri": _uri(out),
        "labels_uri": _uri(labels),
        "voxel_size": conversion.voxel_size_message(parse_size(voxel_size, "--voxel-size")),
        "sections": _sections(sections, "--sections"),
        "validate": _sections(validate, "--validate"),
        "start": start if start == "scratch" else _uri(start),
        **plain,
    }


def _card(kind: Kind, response: Any) -> Card:
    return Card.model_validate({"kind": kind, **conversion.fields(response.card)})
