"""The Ray cluster that a server runs on: one of its own on this machine, or one that it joins."""

from __future__ import annotations

import logging
import os
import re
import secrets
import signal
import site
import socket
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from neuroloom.core.errors import InputError, ServerError, first_line
from neuroloom.pipeline.local_executor import worker_environment
from neuroloom.serving.config import SERVE_ENVIRONMENT
from neuroloom.serving.rpc.catalogue import APPLICATION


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
def local_ray() -> Iterator[None]:
    ours = set(psutil.Process().children(recursive=True))
    with (
        tempfile.TemporaryDirectory(prefix="neuroloom-") as scratch,
        _environment(quiet_environment(Path(scratch))),
    ):
        import ray

        try:
            ray.init(
                address="local",
                include_dashboard=False,
                object_store_memory=128 * 2**20,  # calls carry references, never voxels
                logging_level=logging.ERROR,
                log_to_driver=False,
            )
            yield
        finally:
            with uninterrupted():
                started = set(psutil.Process().children(recursive=True)) - ours
                try:
                    ray.shutdown()
                finally:
                    _end(started)


def _end(processes: set[psutil.Process]) -> None:
    """A replica in the middle of a task outlives Ray's own shutdown. Its task is safe to kill."""
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            process.kill()
    psutil.wait_procs(processes, timeout=5)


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
def joined_ray(address: str) -> Iterator[None]:
    _check_reachable(address)
    os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
    import ray
    from ray import serve

    try:
        ray.init(address=address, logging_level=logging.ERROR, log_to_driver=False)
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
            yield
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
