import re
from string import Template

import pytest
import yaml

from tests.deployment.chart import find, render
from tests.deployment.manifests import validate
from tests.deployment.terraform import INFRA, Module

# What is right, what replaces it, and a pattern for the complaint that must follow.
PLANTED = [
    ('"google_compute_router" ', '"google_compute_ruoter" ', "Invalid resource type.*ruoter"),
    ("force_destroy", "force_destory", "Unsupported argument.*force_destory"),
    ("gpu_driver_version", "driver_version", 'Unsupported argument.*"driver_version'),
    ("private_cluster_config {", "private_config {", "Unsupported block type.*private_config"),
    ("release_channel {", "release_channel = {", "release_channel.*define a block"),
    ("create_namespace", "make_namespace", "Unsupported argument.*make_namespace"),
    ('effect = "NO_SCHEDULE"', "", '"effect" is required'),
    ('"AUTO_ONLY"', '"AUTO"', "nat_ip_allocate_option to be one of"),
    ("[0].workload_pool", "[0].pool", 'Unsupported attribute.*"pool"'),
    ("google_project.this.number", "google_project.this.num", 'Unsupported attribute.*"num"'),
    ("google_storage_bucket.data.url", "google_storage_bucket.runs.url", "undeclared.*runs"),
    ("var.spot_gpus", "var.spot_gpu", 'undeclared input variable.*"spot_gpu"'),
]


@pytest.fixture(scope="module")
def module(tmp_path_factory):
    module = Module(tmp_path_factory.mktemp("infra"))
    module.init()
    return module


@pytest.fixture(scope="module")
def state(module):
    return module.apply_to_mocks()


def keys_after(opening: str, source: str) -> set[str]:
    """The keys of the object that `opening` opens, whose closing brace starts a line."""
    (body,) = re.findall(rf"{re.escape(opening)}\n(.*?)^ *}}", source, re.M | re.S)
    return set(re.findall(r"^ *(\w+) *=", body, re.M))


def test_the_module_is_valid(module):
    assert module.complaints() == []


def test_planted_mistakes_are_found(tmp_path):
    module, unfound = Module(tmp_path), PLANTED
    module.init()
    sources = {path: path.read_text() for path in tmp_path.glob("*.tf")}
    assert all(right in module.source for right, _, _ in PLANTED)
    # In rounds: Terraform does not look at what depends on a faulty resource.
    while planted := unfound:
        for path, text in sources.items():
            for right, wrong, _ in planted:
                text = text.replace(right, wrong)
            path.write_text(text)
        found = module.complaints()
        unfound = [each for each in planted if not any(re.search(each[2], c) for c in found)]
        assert unfound != planted, found


def test_the_helm_provider_knows_each_kubernetes_setting(module):
    # Terraform drops an object's unknown keys without a word.
    known = set(module.provider_schema("helm")["kubernetes"]["nested_type"]["attributes"])
    opening = "kubernetes = {"
    assert keys_after(opening, module.source) <= known
    planted = module.source.replace(opening, opening + "\n hots = 1")
    assert keys_after(opening, planted) - known == {"hots"}


@pytest.mark.parametrize("provider", ["google", "helm"])
def test_the_providers_are_of_the_versions_that_the_module_asks_for(module, provider):
    (wanted,) = re.findall(rf'"hashicorp/{provider}"\s+version = "~> ([\d.]+)"', module.source)
    assert module.provider_versions()[provider].startswith(f"{wanted}.")


def test_files_are_formatted(tmp_path):
    module = Module(tmp_path)
    assert module.unformatted() == []
    (tmp_path / "untidy.tf").write_text("locals {\na=1\n}\n")
    assert module.unformatted() == ["untidy.tf"]


def test_no_role_is_granted_beyond_the_three_that_are_needed(module, state):
    resources = state["root_module"]["resources"]
    grants = [(r["type"], r["values"].get("role")) for r in resources if "_iam_" in r["type"]]
    # A grant that these variables switch off would not be in the state.
    assert len(grants) == module.source.count("roles/")
    assert sorted(grants) == [
        ("google_artifact_registry_repository_iam_member", "roles/artifactregistry.reader"),
        ("google_project_iam_member", "roles/container.defaultNodeServiceAccount"),
        ("google_storage_bucket_iam_member", "roles/storage.objectUser"),
    ]


def test_the_bucket_does_not_keep_what_runs_delete(state):
    (bucket,) = (
        r for r in state["root_module"]["resources"] if r["type"] == "google_storage_bucket"
    )
    assert bucket["values"]["soft_delete_policy"][0]["retention_duration_seconds"] == 0


def test_the_values_template_uses_all_that_it_is_given(module):
    template = Template((INFRA / "values" / "neuroloom.yaml.tftpl").read_text())
    assert set(template.get_identifiers()) == keys_after('.tftpl", {', module.source)


def test_the_chart_takes_the_values_that_terraform_prints(state):
    objects = render(yaml.safe_load(state["outputs"]["chart_values"]["value"]))
    validate(find(objects, "NetworkPolicy", "neuroloom-head"))
    find(objects, "ServiceAccount", "loom")
    pools = {}
    for group in find(objects, "RayService")["spec"]["rayClusterConfig"]["workerGroupSpecs"]:
        pool = group["template"]["spec"]["nodeSelector"]["cloud.google.com/gke-nodepool"]
        pools[group["groupName"]] = (pool, group["maxReplicas"])
    assert pools == {"cpu": ("cpu", 5), "gpu": ("gpu", 3)}


def test_a_cpu_pod_asks_for_most_of_the_disk_that_gke_leaves_it(state):
    resources = state["root_module"]["resources"]
    (pool,) = (r["values"] for r in resources if r["address"] == "google_container_node_pool.cpu")
    assert pool["node_config"][0]["disk_size_gb"] == 300  # of which GKE keeps back 130
    values = yaml.safe_load(state["outputs"]["chart_values"]["value"])
    assert 140 < values["workers"]["cpu"]["diskGib"] < 160


def test_the_gpu_metrics_monitor_matches_its_crd():
    values = yaml.safe_load((INFRA / "values" / "monitoring.yaml").read_text())
    (monitor,) = values["prometheus"]["additionalPodMonitors"]
    validate({"kind": "PodMonitor", "metadata": {"name": monitor.pop("name")}, "spec": monitor})
