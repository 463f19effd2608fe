"""The rendered chart on a Ray cluster of four nodes, with its gateway, a bucket and Prometheus."""

import os
import subprocess
import sys
from contextlib import ExitStack, suppress
from pathlib import Path
from types import SimpleNamespace

import pytest
import requests
import yaml

import neuroloom
from neuroloom.client import Client
from neuroloom.core import errors
from neuroloom.serving.listening import PROXY_ENVIRONMENT
from tests.deployment import chart
from tests.deployment.dashboards import panel_queries
from tests.rigs.cluster import ray_cluster
from tests.rigs.prometheus import scraping
from tests.rigs.servers import Server, replicas_among, serving
from tests.support import free_port, results, running, wait_until
from tests.tools import tool

TOKEN = "the-token-of-the-cluster"


def health_until_it_passes(port):
    """The answers to what KubeRay asks before it lets the Service send calls to a head."""
    answers = []

    def passes():
        with suppress(requests.RequestException):
            answers.append(requests.get(f"http://127.0.0.1:{port}/-/healthz", timeout=60).text)
        return "success" in answers

    wait_until(passes, 300, pause=0.3)
    return answers


@pytest.fixture(scope="module")
def cloud(emulator, tmp_path_factory):
    folder, bucket = tmp_path_factory.mktemp("cloud"), emulator.new_bucket()
    server, gateway_port = Server(free_port(), free_port(), folder / "serve.log"), free_port()
    services = {name: {"maxReplicas": 1} for name in chart.default_values()["services"]}
    services["segmenter"] = {"maxReplicas": 2, "gpus": 0.6}  # so one on each GPU node
    for name in ("segmenter", "synapse_detector"):
        services[name]["cpuReplicas"] = 1
    http_port = free_port()
    objects = chart.render(
        {
            "roots": [bucket],
            "services": services,
            "idleSeconds": 20,
            "logFile": str(server.log),
            "metricsHost": "127.0.0.1",
            "ports": {"grpc": server.port, "http": http_port, "metrics": server.metrics_port},
            "prices": {"processorHour": 3600, "gpuHour": 0},
            "gateway": {"enabled": True, "tlsSecret": "certificate"},
        }
    )
    (folder / "serve.yaml").write_text(yaml.dump(chart.serve_config(objects)))
    upstream = f"127.0.0.1:{server.port}"
    gateway = chart.gateway_config(objects, folder, port=gateway_port, upstream=upstream)
    with ExitStack() as stack:
        stack.enter_context(running(tool("nginx"), "-e", "stderr", "-c", gateway))
        query, rows = stack.enter_context(scraping(folder, server.metrics_port))
        cluster = stack.enter_context(ray_cluster(NEUROLOOM_TOKEN=TOKEN, **PROXY_ENVIRONMENT))
        cpu_node, gpu_nodes = cluster.add_node(9), [cluster.add_node(2, gpus=1) for _ in range(2)]
        deploy = [Path(sys.executable).with_name("serve"), "run", folder / "serve.yaml"]
        deploy += ["--address", cluster.address, "--non-blocking"]
        subprocess.run(deploy, env=os.environ | cluster.environment, check=True)
        health = health_until_it_passes(http_port)
        address = f"localhost:{gateway_port}"
        client = stack.enter_context(Client(address, token=TOKEN, ca_file=folder / "tls.crt"))
        assert client.list_runs() == []
        yield SimpleNamespace(
            bucket=bucket,
            server=server,
            cluster=cluster,
            cpu_node=cpu_node,
            gpu_nodes=gpu_nodes,
            address=address,
            client=client,
            query=query,
            rows=rows,
            health=health,
        )


@pytest.fixture(scope="module")
def placed(cloud, emulator, generated, options):
    """Does a run that loses a GPU node. Gives the nodes on which each service was seen."""
    seen, lost = {}, cloud.gpu_nodes[1]

    def look(progress):
        for service in ("aligner", "segmenter", "segmenter_cpu", "synapse_detector", "morphology"):
            nodes = [n for n in cloud.cluster.nodes if replicas_among(n.processes(), service)]
            seen.setdefault(service, set()).update(nodes)
        if progress.stage == "segment" and progress.done >= 3 and lost in seen["segmenter"]:
            lost.kill()

    assert cloud.server.replicas() == 0
    images = emulator.upload(generated / "images.npy", f"{cloud.bucket}/images.npy")
    cloud.client.run(images, f"{cloud.bucket}/run", progress=look, **options)
    assert not lost.processes()
    return seen


def test_the_head_takes_no_calls_until_its_application_has_started(cloud):
    assert set(cloud.health) == {"Neuroloom is starting.", "success"}


def test_a_run_that_loses_a_node_equals_a_local_one(cloud, placed, emulator, finished):
    assert emulator.results(f"{cloud.bucket}/run") == results(finished)


def test_networks_run_on_gpu_nodes_and_nothing_else_does(cloud, placed):
    assert placed["segmenter"] == set(cloud.gpu_nodes)
    assert placed["synapse_detector"] == {cloud.gpu_nodes[0]}
    assert placed["aligner"] == placed["segmenter_cpu"] == placed["morphology"] == {cloud.cpu_node}


def test_the_gateway_passes_refusals_on_and_needs_a_trusted_certificate(cloud):
    with pytest.raises(errors.ForbiddenError):
        cloud.client.status("gs://another/run")
    with Client(cloud.address, tls=True) as client, pytest.raises(errors.InputError, match="TLS"):
        client.list_runs()


def test_replicas_go_from_zero_to_their_limit_and_back(cloud, placed):
    wait_until(lambda: cloud.server.replicas() == 0, pause=1)
    counts = cloud.query('sum(neuroloom_replicas{service="segmenter", state!="stopping"})')
    assert (counts[0], max(counts), counts[-1]) == (0, 2, 0)
    assert cloud.server.metrics()["neuroloom_gpus_reserved", "segmenter"] == 0


def panel(cloud, title):
    return cloud.rows(dict(panel_queries("1h"))[title])


@pytest.fixture(scope="module")
def scraped(cloud, placed):
    """Prometheus has seen the run's end, and a call that failed."""
    with pytest.raises(errors.MissingInputError):
        cloud.client.get(f"{cloud.bucket}/absent")
    wait_until(lambda: ("NOT_FOUND", "GetRun") in panel(cloud, "Call errors by method"), pause=0.5)


def test_the_dashboards_say_who_ran_what_and_what_it_cost(cloud, scraped):
    assert panel(cloud, "Runs by lab") == {("admin", "done"): len(cloud.client.list_runs())}
    assert panel(cloud, "Calls by token").keys() == {("admin", "admin")}
    # A core costs 1 a second here, and a GPU nothing.
    on_cores = 'neuroloom_task_duration_seconds_sum{service!~"segmenter|synapse_detector"}'
    seconds = pytest.approx(cloud.rows(f"sum({on_cores})")[()])
    assert panel(cloud, "Cost by lab") == {("admin",): seconds}
    (line,) = (line for line in cloud.server.log_lines() if line.get("code") == "NOT_FOUND")
    assert (line["token_name"], line["run"]) == ("admin", f"{cloud.bucket}/absent")
    assert TOKEN not in cloud.server.log.read_text()


def test_each_panel_has_data_from_a_real_run(cloud, scraped):
    queries = [(title, query) for title, query in panel_queries("30s") if "DCGM_" not in query]
    found = [(title, cloud.query(query)) for title, query in queries]
    empty = {title for title, values in found if not values}
    assert empty <= {"Failed runs", "Failed attempts by step"}  # see test_dashboards_agree
    moved = {title for title, values in found if max(values, default=0) > 0}
    assert moved >= {"Voxels per second", "Queue depth", "Progress", "Time left", "GPUs reserved"}
    assert moved >= {"Storage traffic, read", "Storage traffic, written", "Task latency, median"}
    assert moved >= {"Voxels per second by run", "Calls per second", "Call latency, median"}


def test_serve_joins_the_cluster_and_leaves_it_running(cloud, placed, options, tmp_path):
    with pytest.raises(errors.InputError, match="needs --root"):
        neuroloom.serve(ray_address=cloud.cluster.address)
    words = ["--ray-address", cloud.cluster.address, "--root", cloud.bucket]
    with (
        serving(tmp_path, *words, NEUROLOOM_TOKEN="new", **cloud.cluster.environment) as server,
        Client(server.address, token="new") as client,
    ):
        assert [run.state for run in client.list_runs()] == ["done"]
        images, out = f"{cloud.bucket}/images.npy", f"{cloud.bucket}/second"
        assert client.run(images, out, until="align", **options).stages["align"].state == "done"
    assert server.process.returncode == 0
    wait_until(lambda: not replicas_among(cloud.cluster.processes(), ""), 30, pause=0.5)
    assert len(cloud.cpu_node.processes()) > 1
