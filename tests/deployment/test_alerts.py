import re
import subprocess
from pathlib import Path

import yaml

from tests.tools import tool

ROOT = Path(__file__).parents[2]
RULES = ROOT / "helm" / "neuroloom" / "rules" / "alerts.yaml"
CASES = Path(__file__).with_name("alert_cases.yaml")
ALERTS = {
    rule["alert"]: rule
    for group in yaml.safe_load(RULES.read_text())["groups"]
    for rule in group["rules"]
}


def promtool(*words):
    ended = subprocess.run([tool("promtool"), *words], capture_output=True, text=True)
    assert ended.returncode == 0, ended.stdout + ended.stderr
    return ended.stdout


def test_the_rules_are_valid():
    assert f"{len(ALERTS)} rules found" in promtool("check", "rules", RULES)


def test_the_alerts_behave_as_the_cases_say():
    assert "SUCCESS" in promtool("test", "rules", CASES)


def test_each_alert_has_a_firing_case_and_a_silent_one():
    covered = {
        (check["alertname"], bool(check["exp_alerts"]))
        for case in yaml.safe_load(CASES.read_text())["tests"]
        for check in case.get("alert_rule_test", [])
    }
    assert covered == {(name, fires) for name in ALERTS for fires in (True, False)}


def test_each_alert_has_a_severity_a_summary_and_a_section_in_the_runbook():
    runbook = (ROOT / "docs" / "runbook.md").read_text()
    sections = dict(re.findall(r"^### (Neuroloom\w+)\n\n(\w+)\.", runbook, re.MULTILINE))
    assert sections.keys() == ALERTS.keys()
    for name, rule in ALERTS.items():
        assert rule["labels"]["severity"] in ("warning", "critical")
        assert rule["labels"]["severity"] == sections[name].lower()
        assert rule["annotations"]["summary"]
        assert rule["annotations"]["runbook_url"] == f"docs/runbook.md#{name.lower()}"
