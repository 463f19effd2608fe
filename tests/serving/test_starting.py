"""How `serve` starts and ends, with stand-ins for Ray. `test_server` has the real one."""

import asyncio
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

import neuroloom
from neuroloom.core.errors import ServerError
from neuroloom.serving.listening import check_bound
from neuroloom.serving.ray_cluster import local_ray
from neuroloom.serving.rpc.catalogue import APPLICATION, PIPELINE
from tests.rigs.servers import are_alive, kill
from tests.support import free_port, is_listening, running, wait_until

KILLED_SERVER = """
import subprocess, sys, time
from neuroloom.serving.watchdog import watched
import psutil
spared = subprocess.Popen(["sleep", "600"])
with watched([psutil.Process(spared.pid)], sys.argv[1]) as watchdog:
    subprocess.Popen(["sh", "-c", "sleep 600 & wait"], start_new_session=True)
    print(spared.pid, watchdog.pid, flush=True)
    time.sleep(600)
"""


@pytest.mark.parametrize("host", ["", "example", "127.0.0.1:9000"])
def test_a_host_that_is_no_address_is_refused(host):
    with pytest.raises(neuroloom.InputError, match="--host cannot be"):
        neuroloom.serve(host=host, port=free_port())


def test_a_joined_cluster_takes_no_host(tmp_path):
    with pytest.raises(neuroloom.InputError, match="cannot be used with --ray-address"):
        neuroloom.serve(host="localhost", ray_address="127.0.0.1:9", roots=[tmp_path])


def test_a_proxy_that_ignores_the_host_is_noticed():
    port = free_port()
    code = f"import socket, time; s = socket.create_server(('', {port})); time.sleep(600)"
    with running(sys.executable, "-c", code):
        wait_until(lambda: is_listening(port))
        check_bound("0.0.0.0", port)
        with pytest.raises(ServerError, match="in spite of --host"):
            check_bound("127.0.0.1", port)


@pytest.mark.parametrize("timeouts", [2, 3])
def test_a_ray_that_starts_too_slowly_is_started_again(monkeypatch, timeouts):
    failures = iter(range(timeouts))

    def init(**_):
        if next(failures, None) is not None:
            raise Exception("The current node timed out during startup.")
        return SimpleNamespace(address_info={"session_dir": "/session"})

    monkeypatch.setitem(sys.modules, "ray", SimpleNamespace(init=init, shutdown=lambda: None))
    if timeouts == 2:
        with local_ray({}) as logs:
            assert logs == Path("/session/logs")
    else:
        with pytest.raises(ServerError, match=r"timed out.*logs are in /"), local_ray({}):
            pass


def test_the_watchdog_ends_only_what_a_killed_server_started(tmp_path):
    (scratch := tmp_path / "scratch").mkdir()
    words = [sys.executable, "-c", KILLED_SERVER, scratch]
    with subprocess.Popen(words, stdout=subprocess.PIPE) as server:
        spared, watchdog = (psutil.Process(int(n)) for n in server.stdout.readline().split())
        own = psutil.Process(server.pid)
        wait_until(lambda: len(own.children(recursive=True)) == 4)
        started = own.children(recursive=True)
        try:
            # It is waiting, with its libraries loaded, and has had a look since.
            wait_until(lambda: any("psutil" in m.path for m in watchdog.memory_maps()))
            time.sleep(2)
            server.kill()
            wait_until(lambda: are_alive(started) == [spared], 30, pause=0.1)
        finally:
            kill([*started, server])
    assert not scratch.exists()


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_the_proxy_is_unhealthy_until_the_ingress_and_the_pipeline_run(monkeypatch):
    from neuroloom.serving import proxy_setup

    deployments, statuses = {}, []
    status = SimpleNamespace(applications={APPLICATION: SimpleNamespace(deployments=deployments)})
    monkeypatch.setattr(proxy_setup.serve, "status", lambda: status)
    proxy = proxy_setup.UnhealthyUntilServing(proxy_setup.PlainTextResponse("success"))

    async def send(message):
        if "status" in message:
            statuses.append(message["status"])

    for name, state in [
        (PIPELINE, "STARTING"),
        ("ingress", "RUNNING"),
        (PIPELINE, "RUNNING"),
        (PIPELINE, "STARTING"),  # a later restart leaves the head in the Service
    ]:
        deployments[name] = SimpleNamespace(replica_states={state: 1})
        asyncio.run(proxy({"type": "http", "path": "/-/healthz"}, None, send))
    assert statuses == [503, 503, 200, 200]
