"""The Ray cluster that a server runs on: one of its own on this machine, or one that it joins."""

from __future__ import annotations

import logging
import os
import re
import secrets
import signal
import site
import socket
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil

from neuroloom.core.errors import InputError, ServerError, first_line
from neuroloom.pipeline.local_executor import worker_environment
from neuroloom.serving.config import SERVE_ENVIRONMENT
from neuroloom.serving.rpc.catalogue import APPLICATION
from neuroloom.serving.watchdog import end, watched

_ATTEMPTS = 3
# On a busy machine a process can take a minute to import its libraries. With Ray's own limits, it
# would be killed and started again without end.
_PATIENCE = {
    "RAY_SERVE_PROXY_READY_CHECK_TIMEOUT_S": "120",
    "RAY_SERVE_PROXY_HEALTH_CHECK_TIMEOUT_S": "60",
    "RAY_gcs_server_port_wait_time_s": "120",
    "RAY_agent_register_timeout_ms": "300000",
    "RAY_worker_register_timeout_seconds": "300",
    "RAY_health_check_timeout_ms": "60000",
}


def quiet_environment(scratch: Path) -> dict[str, str]:
    """Returns the environment variables that Ray needs when it is imported and started."""
    # Without this file in its home, Ray asks cloud metadata addresses where it is running.
    (scratch / "ray_bootstrap_config.yaml").write_text("{}\n")
    return {
        "HOME": str(scratch),
        "PYTHONUSERBASE": site.getuserbase(),
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9",
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # the node's address becomes loopback
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": secrets.token_hex(32),
        **SERVE_ENVIRONMENT,
        **worker_environment(),
    }


@contextmanager
def local_ray(environment: Mapping[str, str]) -> Iterator[Path]:
    """Starts Ray with these further variables, and yields the folder of its logs."""
    spared = set(psutil.Process().children(recursive=True))
    patience = {name: os.environ.get(name, value) for name, value in _PATIENCE.items()}
    with (
        tempfile.TemporaryDirectory(prefix="neuroloom-") as scratch,
        _environment({**quiet_environment(Path(scratch)), **patience, **environment}),
        watched(spared, scratch) as watchdog,
    ):
        spared.add(watchdog)
        try:
            yield _start_ray(spared)
        finally:
            with uninterrupted():
                _stop_ray(spared)


def _start_ray(spared: set[psutil.Process], attempts: int = _ATTEMPTS) -> Path:
    import ray

    try:
        context = ray.init(
            address="local",
            include_dashboard=False,
            object_store_memory=128 * 2**20,  # calls carry references, never voxels
            logging_level=logging.ERROR,
            log_to_driver=False,
        )
    except Exception as error:  # Ray's fixed limit of 30 s on a node's start raises the base class
        if attempts == 1:
            raise ServerError(
                f"Ray did not start ({first_line(error)}). Its logs are in {_latest_logs()}."
            ) from error
        print(f"Ray did not start ({first_line(error)}). Trying again.", file=sys.stderr)
        _stop_ray(spared)
        return _start_ray(spared, attempts - 1)
    return _logs_of(context)


def _stop_ray(spared: set[psutil.Process]) -> None:
    """A replica in the middle of a task outlives Ray's own shutdown."""
    import ray

    started = set(psutil.Process().children(recursive=True)) - spared
    try:
        ray.shutdown()
    finally:
        end(started)


def _logs_of(context: Any) -> Path:
    return Path(context.address_info["session_dir"], "logs")


def _latest_logs() -> Path:
    parent = os.environ.get("RAY_TMPDIR") or tempfile.gettempdir()
    return Path(parent, "ray", "session_latest", "logs")


@contextmanager
def _environment(values: Mapping[str, str]) -> Iterator[None]:
    before = dict(os.environ)
    os.environ.update(values)
    try:
        yield
    finally:
        os.environ.clear()
        os.environ.update(before)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """A second Ctrl-C must not cut the clean-up short."""
    handlers = {s: signal.signal(s, signal.SIG_IGN) for s in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)


@contextmanager
def joined_ray(address: str) -> Iterator[Path]:
    """Yields the folder of Ray's logs on each node."""
    _check_reachable(address)
    os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
    import ray
    from ray import serve

    try:
        context = ray.init(address=address, logging_level=logging.ERROR, log_to_driver=False)
    except (OSError, RuntimeError, ValueError, ray.exceptions.RayError) as error:
        raise ServerError(
            f"The Ray cluster at {address} cannot be joined ({first_line(error)}). Run this on one "
            "of its nodes, with its version of Ray and its RAY_AUTH_MODE and RAY_AUTH_TOKEN."
        ) from error
    try:
        if others := set(serve.status().applications) - {APPLICATION}:
            raise InputError(
                f"The cluster at {address} serves '{min(others)}', and Serve has one gRPC proxy "
                "for all. Use a cluster without other Serve applications."
            )
        if serve.status().proxies:  # an earlier server's, whose port cannot be changed
            serve.shutdown()
        try:
            yield _logs_of(context)
        finally:
            with uninterrupted(), suppress(ray.exceptions.RayError):
                serve.shutdown()
    finally:
        ray.shutdown()


def _check_reachable(address: str) -> None:
    """Fails early if the cluster cannot be reached. Ray itself would retry for many minutes."""
    if address == "auto":
        return
    parts = re.fullmatch(r"\[?([\w.:-]+?)\]?:(\d{1,5})", address)
    if not parts or int(parts[2]) >= 65536:
        raise InputError(
            f"--ray-address cannot be '{address}'. Give the head's HOST:PORT, or auto."
        )
    try:
        socket.create_connection((parts[1], int(parts[2])), timeout=5).close()
    except OSError as error:
        raise InputError(
            f"No Ray cluster answers at {address} ({first_line(error)}). Check --ray-address."
        ) from error
