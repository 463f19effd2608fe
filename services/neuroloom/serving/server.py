"""`neuroloom serve`."""

from __future__ import annotations

import signal
import socket
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from neuroloom.core.errors import InputError, ServerError, first_line
from neuroloom.pipeline.local import worker_count
from neuroloom.serving.local_ray import local_ray
from neuroloom.serving.tokens import (
    TOKEN_VARIABLE,
    configured_token,
    digest,
    server_token,
    token_path,
)

_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


def serve(*, port: int = 9000, metrics_port: int | None = None, workers: int | None = None) -> None:
    """Runs the gRPC services on a local Ray until Ctrl-C. Call it from the main thread.

    Args:
        port: For gRPC. It listens on every interface, and every call but health needs the token.
        metrics_port: For Prometheus, on loopback. By default the first free one after `port`.
        workers: The most replicas of each service. By default one for each core.
    """
    replicas = worker_count(workers)
    _check_free(port, "--port")
    if metrics_port is None:
        metrics_port = next((n for n in range(port + 1, 65536) if _is_free(n)), _any_free_port())
    _check_free(metrics_port, "--metrics-port", taken=port)
    token, home = server_token(), str(Path.home())
    origin = TOKEN_VARIABLE if configured_token() else token_path()
    print("Starting Ray. Ctrl-C stops it.", file=sys.stderr, flush=True)
    handlers = _stop_on_signals()
    try:
        with suppress(KeyboardInterrupt), local_ray():
            _stop_on_signals()  # Ray has put in a handler of its own
            _deploy(port, metrics_port, replicas, digest(token), home)
            print(f"Serving gRPC on port {port}, with the token in {origin}")
            print(f"Metrics: http://127.0.0.1:{metrics_port}/metrics", flush=True)
            while True:
                time.sleep(3600)
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)


def _stop_on_signals() -> dict[int, Any]:
    return {number: signal.signal(number, signal.default_int_handler) for number in _STOP_SIGNALS}


def _deploy(port: int, metrics_port: int, workers: int, token_digest: bytes, home: str) -> None:
    # Ray reads its environment when it is imported, so that waits until `local_ray` has set it.
    import ray
    from ray import serve as ray_serve

    from neuroloom.serving.application import build_application
    from neuroloom.serving.ingress import APPLICATION
    from neuroloom.serving.rpcs import SERVICER_FUNCTIONS

    gpus = ray.cluster_resources().get("GPU", 0)
    try:
        ray_serve.start(
            # Serve has no gRPC proxy without an HTTP one, which here has no route.
            http_options={"host": "127.0.0.1", "port": _any_free_port()},
            grpc_options={"port": port, "grpc_servicer_functions": SERVICER_FUNCTIONS},
            logging_config={"log_level": "WARNING", "enable_access_log": False},
        )
        application = build_application(token_digest, workers, gpus, metrics_port, {"HOME": home})
        ray_serve.run(application, name=APPLICATION)
    except (RuntimeError, ray.exceptions.RayError) as error:
        raise ServerError(
            f"The services did not start ({first_line(error)}). See Ray's logs."
        ) from error


def _check_free(port: int, flag: str, taken: int | None = None) -> None:
    if not 0 < port < 65536 or port == taken or not _is_free(port):
        raise InputError(f"Port {port} is in use or cannot be opened. Choose another with {flag}.")


def _is_free(port: int) -> bool:
    try:
        socket.create_server(("", port)).close()
    except OSError:
        return False
    return True


def _any_free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]
