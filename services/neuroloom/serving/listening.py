"""The addresses and ports on which a server listens."""

from __future__ import annotations

import ipaddress
import socket
from contextlib import suppress

import psutil

from neuroloom.core.errors import InputError, ServerError

HOST_VARIABLE = "NEUROLOOM_GRPC_HOST"
PROXY_ENVIRONMENT = {
    "RAY_SERVE_HTTP_PROXY_CALLBACK_IMPORT_PATH": "neuroloom.serving.proxy_setup.set_up"
}


def checked_host(host: str) -> str:
    """Returns the IP address that `--host` names."""
    try:
        address = ipaddress.ip_address("127.0.0.1" if host == "localhost" else host)
        family = socket.AF_INET6 if address.version == 6 else socket.AF_INET
        socket.create_server((str(address), 0), family=family).close()
    except (OSError, ValueError) as error:
        raise InputError(
            f"--host cannot be '{host}'. Give localhost, or an IP address of this machine."
        ) from error
    return str(address)


def address_of(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def check_bound(host: str, port: int) -> None:
    """Stops a server that listens more widely than it was asked to."""
    if ipaddress.ip_address(host).is_unspecified:
        return
    for process in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            for found in process.net_connections("tcp"):
                is_ours = found.status == psutil.CONN_LISTEN and found.laddr.port == port
                if is_ours and ipaddress.ip_address(found.laddr.ip).is_unspecified:
                    raise ServerError(
                        "This version of Ray listens on every interface in spite of --host. "
                        "Install Ray 2.61, or leave --host out and use a firewall."
                    )


def check_free(port: int, flag: str, *, probe: bool, taken: int | None = None) -> None:
    """The ports of a joined cluster are on its head, and may be this application's own."""
    if not 0 < port < 65536 or port == taken or (probe and not is_free(port)):
        raise InputError(f"Port {port} is in use or cannot be opened. Choose another with {flag}.")


def is_free(port: int) -> bool:
    try:
        socket.create_server(("", port)).close()
    except OSError:
        return False
    return True


def any_free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]
