"""A real Prometheus that scrapes one server, under the labels that the chart's PodMonitor sets."""

import json
import time
from contextlib import contextmanager

import requests

from tests.support import free_port, is_listening, running, wait_until
from tests.tools import tool


@contextmanager
def scraping(folder, metrics_port):
    """Yields functions from a query to all of its values since the start, and to its rows now."""
    port, started = free_port(), time.time()
    target = {"targets": [f"127.0.0.1:{metrics_port}"], "labels": {"namespace": "neuroloom"}}
    job = {"job_name": "neuroloom", "scrape_interval": "2s", "static_configs": [target]}
    (folder / "prometheus.yaml").write_text(json.dumps({"scrape_configs": [job]}))

    def values(query):
        span = {"start": started, "end": time.time(), "step": 1}
        url = f"http://127.0.0.1:{port}/api/v1/query_range"
        found = requests.get(url, {"query": query, **span}, timeout=60).json()["data"]["result"]
        return [float(v) for series in found for _, v in series["values"] if v != "NaN"]

    def rows(query):
        """By the labels' values, in the order of the labels' names."""
        url = f"http://127.0.0.1:{port}/api/v1/query"
        found = requests.get(url, {"query": query}, timeout=60).json()["data"]["result"]
        return {
            tuple(v for _, v in sorted(s["metric"].items())): float(s["value"][1]) for s in found
        }

    words = [f"--config.file={folder}/prometheus.yaml", f"--storage.tsdb.path={folder}/series"]
    words += [f"--web.listen-address=127.0.0.1:{port}", "--log.level=error"]
    with running(tool("prometheus"), *words):
        wait_until(lambda: is_listening(port))
        yield values, rows
