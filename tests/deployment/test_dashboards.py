import itertools
import re
import subprocess

import pytest
import yaml

from tests.deployment.dashboards import FOLDER, dashboards, panel_queries, panels
from tests.tools import tool

LABELS_OF = {
    "neuroloom_voxels_total": {"service"},
    "neuroloom_device_seconds_total": {"service", "device"},
    "neuroloom_tasks_total": {"service"},
    "neuroloom_task_failures_total": {"service"},
    "neuroloom_task_retries_total": {"service"},
    "neuroloom_storage_retries_total": {"service"},
    "neuroloom_storage_bytes_total": {"service", "direction"},
    "neuroloom_task_duration_seconds_bucket": {"service", "le"},
    "neuroloom_tasks_waiting": {"service"},
    "neuroloom_tasks_in_flight": {"service"},
    "neuroloom_replicas": {"service", "state"},
    "neuroloom_replica_limit": {"service"},
    "neuroloom_gpus_reserved": {"service"},
    "neuroloom_runs": {"state"},
    "neuroloom_run_queue_limit": set(),
    "neuroloom_lab_runs": {"lab", "state"},
    "neuroloom_lab_cost_total": {"lab"},
    "neuroloom_lab_processor_seconds_total": {"lab"},
    "neuroloom_lab_gpu_seconds_total": {"lab"},
    "neuroloom_replica_cost_per_hour": {"service"},
    "neuroloom_step_failures_total": {"service", "stage", "step"},
    "neuroloom_run_failure_timestamp_seconds": {"run", "lab", "stage", "step", "error_type"},
    "neuroloom_run_step_tasks_left": {"run", "lab", "stage", "step"},
    "neuroloom_run_tasks_total": {"run", "lab"},
    "neuroloom_run_voxels_total": {"run", "lab"},
    "neuroloom_run_cost_total": {"run", "lab"},
    "neuroloom_calls_total": {"method"},
    "neuroloom_call_codes_total": {"code"},
    "neuroloom_call_errors_total": {"method", "code"},
    "neuroloom_token_calls_total": {"lab", "token_name"},
    "neuroloom_call_duration_seconds_bucket": {"method", "kind", "le"},
    "neuroloom_runs_refused_total": set(),
    "neuroloom_run_progress_ratio": {"run"},
    "neuroloom_run_seconds_left": {"run"},
    "neuroloom_run_idle_seconds": {"run"},
    "DCGM_FI_DEV_GPU_UTIL": {"Hostname", "gpu"},
    "DCGM_FI_DEV_FB_USED": {"Hostname", "gpu"},
    "up": set(),
}


def words(pattern, query):
    return set(re.findall(r"\w+", " ".join(re.findall(pattern, query))))


def metrics_in(query):
    bare = re.sub(r"\{.*?\}|\[.*?\]|\bby \(.*?\)|\boffset \w+", "", query)
    return set(re.findall(r"\b[A-Za-z_]\w*\b(?!\s*\()", bare)) - {"and", "or"}


def test_prometheus_parses_every_query(tmp_path):
    queries = panel_queries("1m")
    rules = [{"record": f"panel_{n}", "expr": query} for n, (_, query) in enumerate(queries)]
    file = tmp_path / "rules.yaml"
    file.write_text(yaml.safe_dump({"groups": [{"name": "panels", "rules": rules}]}))
    ended = subprocess.run(
        [tool("promtool"), "check", "rules", file], capture_output=True, text=True
    )
    assert ended.returncode == 0, ended.stdout + ended.stderr
    assert f"{len(queries)} rules found" in ended.stdout


def test_panels_and_alerts_use_only_metrics_and_labels_that_exist():
    (group,) = yaml.safe_load((FOLDER.parent / "rules" / "alerts.yaml").read_text())["groups"]
    alerts = [(rule["alert"], rule["expr"]) for rule in group["rules"]]
    for title, query in panel_queries("1m") + alerts:
        metrics = metrics_in(query)
        assert metrics, title
        assert metrics <= LABELS_OF.keys(), title
        used = words(r"\bby \((.*?)\)", query) | words(r'(\w+)[=!]~?"', query)
        assert used <= {"job", "namespace"}.union(*map(LABELS_OF.get, metrics)), title
        assert query.count("neuroloom_") <= query.count('job="neuroloom"'), title


@pytest.mark.parametrize(
    ("topic", "metric"),
    [
        ("Voxels per second", "neuroloom_voxels_total"),
        ("Queue depth", "neuroloom_tasks_waiting"),
        ("Replicas", "neuroloom_replicas"),
        ("Task latency", "neuroloom_task_duration_seconds_bucket"),
        ("Task retries", "neuroloom_task_retries_total"),
        ("Task failures", "neuroloom_task_failures_total"),
        ("Storage traffic", "neuroloom_storage_bytes_total"),
        ("GPUs reserved", "neuroloom_gpus_reserved"),
        ("GPU utilisation", "DCGM_FI_DEV_GPU_UTIL"),
        ("GPU memory", "DCGM_FI_DEV_FB_USED"),
        ("Progress", "neuroloom_run_progress_ratio"),
        ("Time left", "neuroloom_run_seconds_left"),
    ],
)
def test_each_topic_has_a_panel(topic, metric):
    queries = panel_queries("1m")
    assert any(title.startswith(topic) and metric in metrics_in(query) for title, query in queries)


@pytest.mark.parametrize("dashboard", dashboards(), ids=lambda dashboard: dashboard["uid"])
def test_panels_are_explained_and_name_their_series(dashboard):
    assert dashboard["templating"]["list"][0]["name"] == "datasource"
    for panel in panels(dashboard):
        assert panel["description"]
        assert panel["fieldConfig"]["defaults"]["unit"]
        assert panel["datasource"]["uid"] == "${datasource}"
        for target in panel["targets"]:
            series = words(r"\bby \((.*?)\)", target["expr"]) - {"le", "namespace"}
            assert words(r"\{\{(\w+)\}\}", target["legendFormat"]) == series, panel["title"]


@pytest.mark.parametrize("dashboard", dashboards(), ids=lambda dashboard: dashboard["uid"])
def test_panels_fill_the_grid_without_overlap(dashboard):
    cells = [
        cell
        for box in (panel["gridPos"] for panel in dashboard["panels"])
        for cell in itertools.product(
            range(box["y"], box["y"] + box["h"]), range(box["x"], box["x"] + box["w"])
        )
    ]
    assert sorted(cells) == list(itertools.product(range(len(cells) // 24), range(24)))
    assert len({panel["id"] for panel in dashboard["panels"]}) == len(dashboard["panels"])
