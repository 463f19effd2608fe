import base64
import json
import re
import socket
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from importlib.metadata import version

import jsonschema
import pytest
import yaml

from neuroloom.core.version import __version__
from neuroloom.pipeline.estimate.prices import EXAMPLE_PRICES
from neuroloom.pipeline.local_executor import worker_environment
from neuroloom.pipeline.stages import SERVICES
from neuroloom.serving.config import SERVE_ENVIRONMENT, server_config
from neuroloom.serving.listening import PROXY_ENVIRONMENT
from neuroloom.serving.pools import pools_of
from neuroloom.serving.rpc.catalogue import SERVICER_FUNCTIONS
from tests.deployment.chart import CHART, Refused, find, gateway_config, render, serve_config
from tests.deployment.manifests import CUSTOM_KINDS, validate
from tests.support import free_port
from tests.tools import tool

CLIENT = {"podSelector": {"matchLabels": {"role": "client"}}}
PLACEMENT = {"nodeSelector": {"pool": "a"}, "tolerations": [{"key": "a", "operator": "Exists"}]}
EVERY_OPTION = {
    "roots": ["gs://lab/em", "/data"],
    "idleSeconds": 2.5,
    "ports": {"grpc": 19000, "http": 18000, "metrics": 19001},
    "services": {"segmenter": {"maxReplicas": 3, "gpus": 0.5}},
    "image": {"tag": "test", "pullSecrets": ["registry"]},
    "head": PLACEMENT,
    "workers": {"gpu": {"maxPods": 2}},
    "env": {"OMP_NUM_THREADS": "2", "EXTRA": "true"},
    "serviceAccount": {"name": "loom", "annotations": {"a": "b"}},
    "token": {"existingSecret": "mine", "key": "secret"},
    "tokensFile": {"existingSecret": "labs", "key": "all.yaml"},
    "prices": {"gpuHour": 2.5},
    "networkPolicy": {"clients": [CLIENT], "apiServerCidrs": ["172.16.0.0/28"]},
    "monitoring": {"labels": {"release": "monitoring"}},
    "gateway": {
        "enabled": True,
        "tlsSecret": "certificate",
        "service": {
            "type": "LoadBalancer",
            "annotations": {"a": "b"},
            "loadBalancerSourceRanges": ["192.0.2.0/24"],
        },
        **PLACEMENT,
    },
}


@pytest.fixture(scope="module")
def default():
    return render()


@pytest.fixture(scope="module")
def customised():
    return render(EVERY_OPTION)


def cluster(objects):
    return find(objects, "RayService")["spec"]["rayClusterConfig"]


def ray_pods(objects):
    groups = {group["groupName"]: group for group in cluster(objects)["workerGroupSpecs"]}
    groups["head"] = cluster(objects)["headGroupSpec"]
    return {name: group["template"] for name, group in groups.items()}


def container(pod):
    (only,) = pod["spec"]["containers"]
    return only


def environment(pod):
    return {e["name"]: e.get("value", e.get("valueFrom")) for e in container(pod)["env"]}


def head_ports(objects):
    return {p["name"]: p["containerPort"] for p in container(ray_pods(objects)["head"])["ports"]}


def arguments(objects):
    (application,) = serve_config(objects)["applications"]
    return application["args"]


def admitted(objects, port):
    """The peers, other than Ray's own pods, that may reach a port of the head."""
    rules = find(objects, "NetworkPolicy", "neuroloom-head")["spec"]["ingress"]
    assert all(rule["from"] and rule["ports"] for rule in rules), "an empty list admits everything"
    return [peer for rule in rules if {"port": port} in rule["ports"] for peer in rule["from"]]


def namespace(name):
    return {"namespaceSelector": {"matchLabels": {"kubernetes.io/metadata.name": name}}}


def test_helm_lint_passes():
    lint = subprocess.run([tool("helm"), "lint", "--strict", CHART], capture_output=True, text=True)
    assert lint.returncode == 0, lint.stdout + lint.stderr


def test_built_in_objects_match_kubernetes_schemas(default, customised):
    pods = [
        {"apiVersion": "v1", "kind": "Pod", **template}
        for template in ray_pods(customised).values()
    ]
    for manifest in [find(default, "Secret", "neuroloom-token"), *customised, *pods]:
        if manifest["kind"] not in CUSTOM_KINDS:
            validate(manifest)


@pytest.mark.parametrize("kind", CUSTOM_KINDS)
def test_custom_objects_match_their_crds(default, customised, kind):
    validate(find(default, kind))
    validate(find(customised, kind))


@pytest.mark.parametrize(
    ("kind", "key"),
    [
        ("Service", "targetPort"),
        ("RayService", "failureThreshold"),
        ("PodMonitor", "interval"),
        ("PrometheusRule", "annotations"),
    ],
)
def test_validation_finds_a_misspelt_key(default, kind, key):
    misspelt = json.dumps(find(default, kind)).replace(f'"{key}"', f'"{key}z"')
    with pytest.raises(jsonschema.ValidationError) as refusal:
        validate(json.loads(misspelt))
    assert f"{key}z" in refusal.value.message


@pytest.mark.parametrize(
    ("values", "complaint"),
    [
        ({"roots": []}, "/roots"),
        ({"roots": ["relative/folder"]}, "/roots/0"),
        ({"maxRun": 2}, "maxRun"),
        ({"services": {"segmentor": {"cpus": 1}}}, "segmentor"),
        ({"services": {"aligner": {"maxReplicas": 0}}}, "/services/aligner/maxReplicas"),
        ({"gateway": {"enabled": True}}, "/gateway/tlsSecret"),
        ({"networkPolicy": {"clients": [{}]}}, "/networkPolicy/clients/0"),
        ({"ports": {"metrics": 9000}}, "ports must differ"),
        ({"services": {"aligner": {"memoryGib": 23}}}, "does not fit a pod of workers.cpu"),
        ({"services": {"segmenter": {"cpus": 7}}}, "does not fit a pod of workers.gpu"),
        ({"workers": {"gpu": {"maxPods": 0}}}, "workers.gpu.maxPods is 0"),
    ],
)
def test_bad_values_are_refused(values, complaint):
    with pytest.raises(Refused, match=re.escape(complaint)):
        render(values)


def test_the_smallest_install_needs_no_gpu_and_no_prometheus():
    objects = render(
        {
            "services": {name: {"gpus": 0} for name in ("segmenter", "synapse_detector")},
            "workers": {"gpu": {"maxPods": 0}},
            "monitoring": {"enabled": False},
            "networkPolicy": {"enabled": False},
            "serviceAccount": {"create": False},
        }
    )
    assert sorted(o["kind"] for o in objects) == ["RayService", "Secret", "Service"]


def test_versions_are_those_that_the_images_hold(default):
    assert cluster(default)["rayVersion"] == version("ray")
    tags = {name: container(pod)["image"].split(":")[1] for name, pod in ray_pods(default).items()}
    cpu, cuda = f"{__version__}-cpu", f"{__version__}-cuda"
    assert tags == {"head": cpu, "cpu": cpu, "gpu": cuda}


@pytest.mark.filterwarnings("ignore::DeprecationWarning:ray")
def test_ray_serve_accepts_the_config(default):
    from ray.serve.schema import ServeDeploySchema

    config = serve_config(default)
    assert set(config) <= set(ServeDeploySchema.model_fields)
    parsed = ServeDeploySchema.model_validate(config)
    assert parsed.grpc_options.grpc_servicer_functions == SERVICER_FUNCTIONS
    assert set(arguments(default)["services"]) == set(SERVICES.values())


def test_values_reach_the_application(customised):
    args = arguments(customised)
    assert (args["roots"], args["idle_seconds"]) == (["gs://lab/em", "/data"], 2.5)
    segmenter = {"max_replicas": 3, "cpus": 1, "gpus": 0.5, "memory_gib": 3}
    assert args["services"]["segmenter"] == segmenter | {"cpu_replicas": 28}

    config, ports = serve_config(customised), head_ports(customised)
    assert config["grpc_options"]["port"] == ports["serve-grpc"] == 19000
    assert config["http_options"]["port"] == ports["serve"] == 18000
    assert args["metrics_port"] == ports["app-metrics"] == 19001

    for pod in ray_pods(customised).values():
        assert environment(pod).items() >= EVERY_OPTION["env"].items()


@pytest.fixture(scope="module")
def node_types(default):
    """The groups as Ray's autoscaler reads them."""
    from ray.autoscaler._private.kuberay import autoscaling_config

    ray_cluster = {"metadata": {"name": "a", "namespace": "b"}, "spec": cluster(default)}
    config = autoscaling_config._derive_autoscaling_config_from_ray_cr(ray_cluster)
    return config["available_node_types"]


def test_workers_scale_from_zero(default, node_types):
    assert cluster(default)["enableInTreeAutoscaling"]
    for group in cluster(default)["workerGroupSpecs"]:
        node_type = node_types[group["groupName"]]
        assert group["replicas"] == node_type["min_workers"] == 0 < node_type["max_workers"]


@pytest.mark.parametrize("file", ["values.yaml", "values-large.yaml"])
def test_each_replica_fits_one_group_and_its_limit_can_be_reached(file, node_types):
    args = arguments(render(yaml.safe_load((CHART / file).read_text())))
    for name, pool in pools_of(server_config(args)).items():
        service = pool.model_dump()
        needs = {"CPU": service["cpus"], "memory": service["memory_gib"] * 2**30}
        needs |= {"GPU": service["gpus"]} if service["gpus"] else {args["cpu_resource"]: 0.001}
        capacity = {
            group: node["max_workers"]
            * min(node["resources"].get(resource, 0) // need for resource, need in needs.items())
            for group, node in node_types.items()
        }
        home = "gpu" if name in ("segmenter", "synapse_detector") else "cpu"
        assert [group for group, replicas in capacity.items() if replicas] == [home], name
        assert capacity[home] >= service["max_replicas"], name
    assert node_types["headgroup"]["resources"]["CPU"] == 0


def test_without_cpu_pods_every_step_runs_in_the_gpu_group():
    services = {name: {"gpus": 0.25} for name in SERVICES.values()}
    objects = render({"services": services, "workers": {"cpu": {"maxPods": 0}}})
    assert pools_of(server_config(arguments(objects))).keys() == services.keys()


def test_only_gpu_pods_tolerate_gpu_nodes(default):
    tolerated = {
        name: {toleration["key"] for toleration in pod["spec"].get("tolerations", [])}
        for name, pod in ray_pods(default).items()
    }
    spot = "cloud.google.com/gke-spot"
    assert tolerated == {"head": set(), "cpu": {spot}, "gpu": {spot, "nvidia.com/gpu"}}


def test_a_new_pod_limit_changes_the_template_that_kuberay_compares(default, customised):
    assert ray_pods(default)["gpu"]["metadata"] != ray_pods(customised)["gpu"]["metadata"]
    assert ray_pods(default)["cpu"]["metadata"] == ray_pods(customised)["cpu"]["metadata"]


@pytest.mark.parametrize("group", ["head", "gpu"])
def test_new_tolerations_change_the_template_that_kuberay_compares(default, group):
    values = {"tolerations": PLACEMENT["tolerations"]}
    changed = ray_pods(
        render({"head": values} if group == "head" else {"workers": {group: values}})
    )
    before = ray_pods(default)
    assert [n for n in before if before[n]["metadata"] != changed[n]["metadata"]] == [group]


def test_the_large_values_cover_the_largest_task_of_merging():
    scale = (CHART.parents[1] / "docs" / "scale.md").read_text()
    traced = float(re.search(r"passes of [\d,]+ tasks of up to ([\d.]+) GiB", scale)[1])
    values = yaml.safe_load((CHART / "values-large.yaml").read_text())
    assert values["services"]["agglomerator"]["memoryGib"] >= 2 * traced


def test_pods_reserve_their_disk(default):
    disks = {
        name: container(pod)["resources"]["requests"]["ephemeral-storage"]
        for name, pod in ray_pods(default).items()
    }
    assert disks == {"head": "10Gi", "cpu": "40Gi", "gpu": "20Gi"}


def test_the_head_is_not_live_once_its_autoscaler_has_gone(default, tmp_path):
    class Health(BaseHTTPRequestHandler):
        status = 200

        def do_GET(self):
            self.send_response(Health.status)
            self.end_headers()

    _, flag, code, *_ = container(ray_pods(default)["head"])["livenessProbe"]["exec"]["command"]
    with HTTPServer(("127.0.0.1", 0), Health) as ray:
        threading.Thread(target=ray.serve_forever, args=[0.01], daemon=True).start()
        port = free_port()

        def is_live():
            words = [sys.executable, flag, code, ray.server_port, port, tmp_path / "seen"]
            return subprocess.run(list(map(str, words))).returncode == 0

        found = [is_live()]
        with socket.create_server(("127.0.0.1", port)):
            found.append(is_live())
            Health.status = 503
            found.append(is_live())
        Health.status = 200
        found.append(is_live())
        ray.shutdown()
    assert found == [True, True, False, False]


def test_the_heads_probe_looks_at_the_port_of_rays_autoscaler(default):
    from ray.autoscaler._private.constants import AUTOSCALER_METRIC_PORT

    command = container(ray_pods(default)["head"])["livenessProbe"]["exec"]["command"]
    assert command[-2] == str(AUTOSCALER_METRIC_PORT)


def test_the_tokens_file_is_mounted_so_that_the_kubelet_updates_it(default, customised):
    pods, file = ray_pods(customised), server_config(arguments(customised)).tokens_file
    head = pods.pop("head")
    (mount,) = (m for m in container(head)["volumeMounts"] if file.startswith(m["mountPath"]))
    (secret,) = (v["secret"] for v in head["spec"]["volumes"] if v["name"] == mount["name"])
    (item,) = secret["items"]
    assert "subPath" not in mount
    assert (secret["secretName"], item["key"]) == ("labs", "all.yaml")
    assert f"{mount['mountPath']}/{item['path']}" == file
    assert "labs" not in json.dumps(pods)
    assert "tokens_file" not in arguments(default)


def test_prices_are_those_of_info_until_others_are_given(default, customised):
    config = server_config(arguments(default))
    assert config.processor_hour_price == EXAMPLE_PRICES["processor_hour"]
    assert config.gpu_hour_price == EXAMPLE_PRICES["gpu_hour"]
    assert server_config(arguments(customised)).gpu_hour_price == 2.5


def test_alerts_link_to_the_operators_runbook():
    objects = render({"monitoring": {"runbookUrl": "https://example.org/runbook"}})
    for rule in find(objects, "PrometheusRule")["spec"]["groups"][0]["rules"]:
        link = f"https://example.org/runbook#{rule['alert'].lower()}"
        assert rule["annotations"]["runbook_url"] == link


def test_pods_are_unprivileged_and_probed(customised):
    gateway = find(customised, "Deployment", "neuroloom-gateway")["spec"]["template"]
    pods = [gateway, *ray_pods(customised).values()]
    for pod in pods:
        assert pod["spec"]["securityContext"]["runAsNonRoot"]
        assert pod["spec"]["securityContext"]["runAsUser"] > 0
        assert {"livenessProbe", "readinessProbe"} <= set(container(pod))
    for owner in [cluster(customised)["autoscalerOptions"], *map(container, pods)]:
        assert owner["securityContext"] == {
            "allowPrivilegeEscalation": False,
            "readOnlyRootFilesystem": True,
            "capabilities": {"drop": ["ALL"]},
        }


def test_what_ray_pods_write_lies_on_a_volume(default):
    for pod in ray_pods(default).values():
        mounts = tuple(mount["mountPath"] for mount in container(pod)["volumeMounts"])
        for path in ("/tmp", environment(pod)["HOME"], environment(pod)["NUMBA_CACHE_DIR"]):
            assert path.startswith(mounts)


def test_only_the_head_holds_tokens(default):
    assert cluster(default)["authOptions"] == {"mode": "token"}
    pods = ray_pods(default)
    source = environment(pods.pop("head"))["NEUROLOOM_TOKEN"]["secretKeyRef"]
    assert (
        len(base64.b64decode(find(default, "Secret", source["name"])["data"][source["key"]])) > 31
    )
    for worker in pods.values():
        assert "NEUROLOOM_TOKEN" not in environment(worker)
        assert worker["spec"]["automountServiceAccountToken"] is False


def test_an_existing_secret_replaces_the_generated_one(customised):
    source = environment(ray_pods(customised)["head"])["NEUROLOOM_TOKEN"]
    assert source == {"secretKeyRef": {"name": "mine", "key": "secret"}}
    assert "Secret" not in [o["kind"] for o in customised]


def test_the_network_policy_admits_each_peer_to_its_own_port(default, customised):
    ports = head_ports(default)
    assert {name: admitted(default, port) for name, port in ports.items()} == {
        "gcs-server": [],
        "dashboard": [namespace("kuberay")],
        "serve": [namespace("kuberay")],
        "serve-grpc": [],
        "app-metrics": [namespace("monitoring")],
    }

    gateway = find(customised, "Deployment", "neuroloom-gateway")["spec"]["selector"]
    assert admitted(customised, 19000) == [{"podSelector": gateway}, CLIENT]
    api_server = {"ipBlock": {"cidr": "172.16.0.0/28"}}
    assert admitted(customised, 19001) == [namespace("monitoring"), api_server]


def test_selectors_pick_the_pods_that_they_are_meant_for(customised):
    labels = {name: pod["metadata"]["labels"] for name, pod in ray_pods(customised).items()}
    for name in labels:
        added_by_kuberay = {"ray.io/node-type": "head" if name == "head" else "worker"}
        labels[name] = labels[name] | added_by_kuberay | {"ray.io/serve": "true"}
    gateway = find(customised, "Deployment", "neuroloom-gateway")["spec"]["template"]
    labels["gateway"] = gateway["metadata"]["labels"]

    def selected(kind, name, key):
        selector = find(customised, kind, name)["spec"][key]
        wanted = selector.get("matchLabels", selector).items()
        return {pod for pod in labels if wanted <= labels[pod].items()}

    assert selected("Service", "neuroloom", "selector") == {"head"}
    assert selected("Service", "neuroloom-gateway", "selector") == {"gateway"}
    assert selected("PodMonitor", "neuroloom", "selector") == {"head"}
    assert selected("NetworkPolicy", "neuroloom-head", "podSelector") == {"head"}
    assert selected("NetworkPolicy", "neuroloom-ray", "podSelector") == {"head", "cpu", "gpu"}


def test_prometheus_scrapes_the_head_as_job_neuroloom(default):
    monitor = find(default, "PodMonitor")["spec"]
    assert ray_pods(default)["head"]["metadata"]["labels"][monitor["jobLabel"]] == "neuroloom"
    (endpoint,) = monitor["podMetricsEndpoints"]
    assert head_ports(default)[endpoint["port"]] == arguments(default)["metrics_port"]


def test_rules_and_dashboards_arrive_unchanged(default):
    rules = yaml.safe_load((CHART / "rules" / "alerts.yaml").read_text())
    assert find(default, "PrometheusRule")["spec"] == rules

    shipped = [
        json.loads(text)
        for o in default
        if o["metadata"]["labels"].get("grafana_dashboard") == "1"
        for text in o["data"].values()
    ]
    assert shipped
    assert shipped == [json.loads(f.read_text()) for f in sorted(CHART.glob("dashboards/*.json"))]


def test_the_gateway_passes_to_the_service(customised):
    config = find(customised, "ConfigMap", "neuroloom-gateway")["data"]["nginx.conf"]
    (port,) = find(customised, "Service")["spec"]["ports"]
    assert f"grpc_pass grpc://neuroloom.neuroloom.svc:{port['port']};" in config
    gateway = find(customised, "Deployment", "neuroloom-gateway")["spec"]["template"]
    assert f"listen {container(gateway)['ports'][0]['containerPort']} ssl" in config


def test_nginx_accepts_the_gateway_config(customised, tmp_path):
    config = gateway_config(customised, tmp_path, port=free_port(), upstream="127.0.0.1:9")

    def check():
        command = [tool("nginx"), "-t", "-e", "stderr", "-c", config]
        return subprocess.run(command, capture_output=True, text=True)

    assert (accepted := check()).returncode == 0, accepted.stderr
    config.write_text(config.read_text().replace("grpc_pass", "grpc_path"))
    assert "unknown directive" in check().stderr


def test_pods_have_the_environment_of_a_local_server(default, monkeypatch):
    monkeypatch.delenv("GLIBC_TUNABLES", raising=False)
    wanted = {k: v for k, v in worker_environment().items() if not k.startswith("LOKY_")}
    for pod in ray_pods(default).values():
        assert environment(pod).items() >= (SERVE_ENVIRONMENT | PROXY_ENVIRONMENT | wanted).items()
