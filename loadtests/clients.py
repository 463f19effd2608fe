"""Fifty Locust clients make 5,000 mixed calls, while the server does the runs they submit."""

import csv
import os
import subprocess
import sys
from pathlib import Path

import numpy as np

from loadtests.setting import OPTIONS, conclude, parser_of, scratch
from neuroloom.client import Client
from tests.rigs.servers import serving

TOKEN = "the-token"
P99_MARK_MS = 1000


def swarm(folder, port, clients, calls):
    """Each call's method, status and milliseconds. Locust patches its process, so it gets one."""
    words = ["--locustfile", Path(__file__).with_name("locustfile.py"), "--headless"]
    words += ["--users", clients, "--spawn-rate", clients, "--run-time", "20m"]
    words += ["--host", f"127.0.0.1:{port}", "--folder", folder, "--calls", calls]
    words += ["--only-summary", "--loglevel", "WARNING"]
    locust = [sys.executable, "-m", "locust", *map(str, words)]
    subprocess.run(locust, env=os.environ | {"NEUROLOOM_TOKEN": TOKEN}, check=False)
    with (folder / "calls.csv").open() as file:
        return [(method, code, float(time)) for method, code, time in csv.reader(file)]


def main(tiny):
    clients, wanted, until = (4, 60, "align") if tiny else (50, 5000, None)
    config = {"max_runs": 2, "max_queued_runs": 8}
    with (
        scratch(tiny) as folder,
        serving(folder, "--root", folder, config=config, NEUROLOOM_TOKEN=TOKEN) as server,
        Client(server.address, token=TOKEN) as client,
    ):
        client.run(folder / "tissue/images.npy", folder / "finished", until=until, **OPTIONS)
        calls = swarm(folder, server.port, clients, wanted)
        failed = [run for run in client.list_runs(limit=1000) if run.state == "failed"]
        done = server.metrics()["neuroloom_runs_ended_total", "done"]
    p50, p99 = np.percentile([time for _, _, time in calls], [50, 99])
    refused = sum(code == "RESOURCE_EXHAUSTED" for _, code, _ in calls)
    errors = sum(code != "OK" for _, code, _ in calls) - refused
    print(f"{len(calls)} calls: p50 {p50:.0f} ms, p99 {p99:.0f} ms")
    print(f"RESOURCE_EXHAUSTED: {refused}; other errors: {errors}")
    print(f"Runs done meanwhile: {done - 1:.0f}; failed: {len(failed)}")
    is_sound = len(calls) == wanted and not errors and not failed
    if tiny:
        conclude(is_sound, "no error but RESOURCE_EXHAUSTED")
    mark = f"p99 within {P99_MARK_MS} ms, and no error but RESOURCE_EXHAUSTED"
    conclude(is_sound and p99 <= P99_MARK_MS, mark)


if __name__ == "__main__":
    main(parser_of(__doc__).parse_args().tiny)
