"""Runs a contender in a process of its own, for its time and its peak memory."""

import os
import re
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple
from unittest import mock

from neuroloom.pipeline.local_executor import WORKER_ENVIRONMENT


class Cost(NamedTuple):
    clock: float
    processor: float
    """User and system seconds, with those of all workers."""
    peak_gib: float
    """Of the largest process."""


def processor_name() -> str:
    found = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    return f"{len(os.sched_getaffinity(0))} cores of {found[1] if found else 'an unknown CPU'}"


def commanded(module, *arguments, checkout=None) -> Cost:
    """What `python -m module` costs on all cores, with its start-up. Linux only.

    `checkout` is another folder of this project, whose package is then used.
    """
    own = {"PYTHONPATH": str(Path(checkout, "services").resolve())} if checkout else {}
    started = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, "-m", module, *map(str, arguments)], env=os.environ | own
    )
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, process.args)
    seconds = time.perf_counter() - started
    return Cost(seconds, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 2**20)


def measured(function, *arguments):
    """On one core: processor seconds, peak GiB, and the function's result. Linux only."""
    with (
        mock.patch.dict(os.environ, WORKER_ENVIRONMENT),
        ProcessPoolExecutor(1, get_context("spawn")) as pool,
    ):
        return pool.submit(_measure, function, arguments).result()


def _measure(function, arguments):
    started = time.process_time()
    result = function(*arguments)
    seconds = time.process_time() - started
    peak = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    return seconds, int(peak[1]) / 2**20, result


def perform(steps):
    for step in steps:
        step.prepare()
        for index in range(step.task_count()):
            step.run_task(index)
