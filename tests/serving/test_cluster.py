"""The rendered chart on a Ray cluster of four nodes, with its gateway, a bucket and Prometheus."""

import os
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace

import pytest
import yaml

import neuroloom
from neuroloom.client import Client
from neuroloom.core import errors
from tests.deployment import chart
from tests.deployment.dashboards import panel_queries
from tests.rigs.cluster import ray_cluster
from tests.rigs.prometheus import scraping
from tests.rigs.servers import Server, replicas_among, serving
from tests.support import free_port, results, running, wait_until
from tests.tools import tool

TOKEN = "the-token-of-the-cluster"


@pytest.fixture(scope="module")
def cloud(emulator, tmp_path_factory):
    folder, bucket = tmp_path_factory.mktemp("cloud"), emulator.new_bucket()
    server, gateway_port = Server(free_port(), free_port(), folder / "serve.log"), free_port()
    services = {name: {"maxReplicas": 1} for name in chart.default_values()["services"]}
    services["segmenter"] = {"maxReplicas": 2, "gpus": 0.6}  # so one on each GPU node
    for name in ("segmenter", "synapse_detector"):
        services[name]["cpuReplicas"] = 1
    objects = chart.render(
        {
            "roots": [bucket],
            "services": services,
            "idleSeconds": 20,
            "logFile": str(server.log),
            "metricsHost": "127.0.0.1",
            "ports": {"grpc": server.port, "http": free_port(), "metrics": server.metrics_port},
            "gateway": {"enabled": True, "tlsSecret": "certificate"},
        }
    )
    (folder / "serve.yaml").write_text(yaml.dump(chart.serve_config(objects)))
    upstream = f"127.0.0.1:{server.port}"
    gateway = chart.gateway_config(objects, folder, port=gateway_port, upstream=upstream)
    with ExitStack() as stack:
        stack.enter_context(running(tool("nginx"), "-e", "stderr", "-c", gateway))
        query = stack.enter_context(scraping(folder, server.metrics_port))
        cluster = stack.enter_context(ray_cluster(NEUROLOOM_TOKEN=TOKEN))
        cpu_node, gpu_nodes = cluster.add_node(9), [cluster.add_node(2, gpus=1) for _ in range(2)]
        deploy = [Path(sys.executable).with_name("serve"), "run", folder / "serve.yaml"]
        deploy += ["--address", cluster.address, "--non-blocking"]
        subprocess.run(deploy, env=os.environ | cluster.environment, check=True)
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


def test_each_panel_has_data_from_a_real_run(cloud, placed):
    queries = [(title, query) for title, query in panel_queries("30s") if "DCGM_" not in query]
    found = [(title, cloud.query(query)) for title, query in queries]
    assert [title for title, values in found if not values] == []
    moved = {title for title, values in found if max(values) > 0}
    assert moved >= {"Voxels per second", "Queue depth", "Progress", "Time left", "GPUs reserved"}
    assert moved >= {"Storage traffic, read", "Storage traffic, written", "Task latency, median"}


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
