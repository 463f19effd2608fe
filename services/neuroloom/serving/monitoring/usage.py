"""The computing that each run and each lab has used, and its cost."""

from __future__ import annotations

import threading
import time
from collections import Counter, defaultdict
from collections.abc import Mapping

from neuroloom.pipeline.tasks import Result
from neuroloom.serving.config import ServerConfig, ServiceConfig

SINCE = str(round(time.time()))
"""The label of counters whose series appear with their first count, which `increase` would miss.

Each process has its own, so such a series never falls, and the dashboards can subtract its ends.
"""

Usage = Counter[str]
"""Has `tasks`, `voxels`, `processor_seconds`, `gpu_seconds` and `cost`."""


def hourly_cost(config: ServerConfig, replica: ServiceConfig) -> float:
    """A GPU's price includes its machine, and a replica that reserves no core still uses one."""
    if replica.gpus:
        return replica.gpus * config.gpu_hour_price
    return (replica.cpus or 1) * config.processor_hour_price


def usage_of(result: Result, config: ServerConfig, replica: ServiceConfig) -> dict[str, float]:
    """An attempt that failed has cost as much as one that did not."""
    return {
        "tasks": 0 if result.error else 1,
        "voxels": result.voxels,
        "processor_seconds": 0 if replica.gpus else result.seconds * (replica.cpus or 1),
        "gpu_seconds": result.seconds * replica.gpus,
        "cost": result.seconds / 3600 * hourly_cost(config, replica),
    }


class Accounts:
    """The usage since this process started."""

    def __init__(self) -> None:
        self._by_run: defaultdict[str, Usage] = defaultdict(Counter)
        self._by_lab: defaultdict[str, Usage] = defaultdict(Counter)
        self._changing = threading.Lock()

    def add(self, run: str, lab: str, usage: Mapping[str, float]) -> None:
        with self._changing:
            self._by_run[run].update(usage)
            self._by_lab[lab].update(usage)

    def of_run(self, run: str) -> Usage:
        with self._changing:
            return Counter(self._by_run.get(run, {}))

    def of_labs(self) -> dict[str, Usage]:
        with self._changing:
            return {lab: usage.copy() for lab, usage in self._by_lab.items()}
