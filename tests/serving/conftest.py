import os
import signal
import socket
import subprocess
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import psutil
import pytest

from neuroloom.client import Client
from tests.support import COMMAND


@dataclass
class Server:
    process: subprocess.Popen
    port: int
    metrics_port: int
    log: Path

    @property
    def address(self):
        return f"localhost:{self.port}"

    def descendants(self):
        return psutil.Process(self.process.pid).children(recursive=True)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


@contextmanager
def serving(folder, **environment):
    port, metrics_port, log = free_port(), free_port(), folder / "serve.log"
    words = ["serve", "--port", port, "--metrics-port", metrics_port, "--workers", 2]
    with log.open("w") as output:
        process = subprocess.Popen(
            [*COMMAND, *map(str, words)],
            stdout=output,
            stderr=output,
            start_new_session=True,
            env=os.environ | environment,
        )
    server = Server(process, port, metrics_port, log)
    try:
        yield server
    finally:
        if process.poll() is None:
            started = server.descendants()
            process.send_signal(signal.SIGINT)
            with suppress(subprocess.TimeoutExpired):
                process.wait(60)
            for leftover in [*started, process]:
                with suppress(psutil.NoSuchProcess):
                    leftover.kill()


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    """Not waited for here: the client must do that."""
    with serving(tmp_path_factory.mktemp("server")) as started:
        yield started


@pytest.fixture
def start_server():
    return serving


@pytest.fixture
def client(server):
    with Client(server.address) as connected:
        yield connected
