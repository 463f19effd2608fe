"""A Ray cluster of several nodes on this machine. Its GPUs are only logical."""

import json
import os
import secrets
import subprocess
import sys
import tempfile
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from neuroloom.pipeline.local_executor import WORKER_ENVIRONMENT
from tests.rigs.servers import kill
from tests.support import free_port, wait_until

_OBJECT_STORE_BYTES = 80 * 2**20
_HEAD = [
    *(Path(sys.executable).with_name("ray"), "start", "--head", "--block", "--num-cpus=0"),
    *("--disable-usage-stats", "--include-dashboard=false", "--node-ip-address=127.0.0.1"),
    *("--min-worker-port=0", "--max-worker-port=0", "--dashboard-agent-listen-port=0"),
    f"--object-store-memory={_OBJECT_STORE_BYTES}",
]


class Node:
    def __init__(self, words, log, environment):
        self.log = log
        with log.open("w") as output:
            self._process = subprocess.Popen(
                words,
                stdout=output,
                stderr=output,
                start_new_session=True,
                env=os.environ | environment | {"PYTHONUNBUFFERED": "1"},
            )

    def wait(self):
        def is_up():
            assert self._process.poll() is None, self.log.read_text()
            return "Ray runtime started" in self.log.read_text()

        try:
            wait_until(is_up, pause=0.2)
        except AssertionError as error:
            raise AssertionError(f"The node did not start: {self.log.read_text()}") from error
        return self

    def processes(self):
        with suppress(psutil.NoSuchProcess):
            own = psutil.Process(self._process.pid)
            return [own, *own.children(recursive=True)]
        return []

    def kill(self):
        """All at once and without warning, as when a machine is taken away."""
        if self._process.returncode is None:
            kill(self.processes())
            self._process.wait()


class Cluster:
    def __init__(self, folder, head_environment):
        self._folder, self._port, self.nodes = folder, free_port(), []
        self.address = f"127.0.0.1:{self._port}"
        self.environment = {
            "RAY_AUTH_MODE": "token",
            "RAY_AUTH_TOKEN": secrets.token_hex(32),
            # Each node would start an idle worker for each of its logical cores.
            "RAY_enable_worker_prestart": "0",
            "RAY_prestart_worker_first_driver": "0",
            "NEUROLOOM_LOGICAL_GPUS": "1",
            **WORKER_ENVIRONMENT,
        }
        words = [*_HEAD, f"--port={self._port}", f"--temp-dir={folder}"]
        words += [f"--ray-client-server-port={free_port()}"]
        self.head = self._start(words, head_environment)

    def add_node(self, cpus, gpus=0):
        """As in the chart, only nodes without GPUs have the resource `cpu_worker`."""
        options = {
            "num_cpus": cpus,
            "num_gpus": gpus,
            "resources": {} if gpus else {"cpu_worker": 1},
        }
        options |= {"memory": 32 * 2**30, "object_store_memory": _OBJECT_STORE_BYTES}
        # Waited for: nodes that start together choose the same sockets.
        script = Path(__file__).with_name("worker_node.py")
        return self._start([sys.executable, script, self.address, json.dumps(options)], {}).wait()

    def processes(self):
        return [process for node in self.nodes for process in node.processes()]

    def kill(self):
        for node in self.nodes:
            node.kill()

    def _start(self, words, environment):
        log = self._folder / f"node-{len(self.nodes)}.log"
        self.nodes.append(Node(words, log, self.environment | environment))
        return self.nodes[-1]


@contextmanager
def ray_cluster(**head_environment):
    # Ray's sockets lie in this folder, and their paths must be short.
    with tempfile.TemporaryDirectory(prefix="ray-", ignore_cleanup_errors=True) as folder:
        cluster = Cluster(Path(folder), head_environment)
        try:
            cluster.head.wait()
            yield cluster
        finally:
            cluster.kill()
