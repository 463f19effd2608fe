"""The executor for one machine: this process, or worker processes that die with it."""

from __future__ import annotations

import os
import signal
import threading
import time
import warnings
from collections import Counter
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from typing import Any, TypeVar

import loky

from neuroloom.core.errors import InputError
from neuroloom.core.gc_tuning import collect_less_often
from neuroloom.core.memory import memory_bytes
from neuroloom.models.gpus import VISIBLE_GPUS, usable_gpus
from neuroloom.pipeline.tasks import Result, Task, execute

T = TypeVar("T")

WORKER_BYTES = 2.5 * 2**30

# A worker is one core. Left alone, each library would start a thread for every core there is.
WORKER_ENVIRONMENT = dict.fromkeys(
    ["OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS", "OPENCV_FOR_THREADS_NUM"], "1"
)
# Without huge pages, a third of a network's time goes to the page faults of its tensors.
WORKER_ENVIRONMENT["THP_MEM_ALLOC_ENABLE"] = "1"
# By default loky takes a worker's loading of torch for a leak, and renews that worker.
WORKER_ENVIRONMENT["LOKY_MAX_MEMORY_LEAK_SIZE"] = str(WORKER_BYTES)


# glibc then gives all other arrays huge pages too, and keeps up to 1 GiB of freed ones for the
# next. The kernel would otherwise clear the pages of each large array anew.
_MALLOC = ("hugetlb=1", "arena_max=1", "mmap_max=0", f"trim_threshold={2**30}")
_TUNABLES = ":".join(f"glibc.malloc.{setting}" for setting in _MALLOC)


def worker_environment() -> dict[str, str]:
    """What a process that runs tasks is started with. The user's own tunables are kept."""
    return WORKER_ENVIRONMENT | {"GLIBC_TUNABLES": os.environ.get("GLIBC_TUNABLES", _TUNABLES)}


def worker_count(wanted: int | None) -> int:
    """Checks `--workers`. The default is one for each core, or fewer if memory is short."""
    if wanted is None:
        return max(1, min(loky.cpu_count(), int(memory_bytes() / WORKER_BYTES) - 1))
    if wanted < 1:
        raise InputError(f"--workers cannot be {wanted}. Give 1 or more.")
    return wanted


class LocalExecutor:
    """Each GPU has workers of its own, which take the tasks that run a network."""

    def __init__(self, workers: int) -> None:
        self._workers = workers
        self._cpu_workers = _Workers(workers, {})
        self._gpu_workers: list[_Workers] | None = None

    def capacity(self, stage: str) -> int:
        return self._workers

    def submit(self, task: Task) -> Future[Result]:
        return execute_here(task) if self._workers == 1 else self.send(task)

    def send(self, task: Task) -> Future[Result]:
        """Runs a task in a worker process."""
        if task.network and self._gpu_workers is None:
            self._gpu_workers = _workers_on_gpus(self._workers)
        if task.network and self._gpu_workers:
            return min(self._gpu_workers, key=_Workers.load).call(execute, task)
        return self.call(execute, task)

    def call(self, function: Callable[..., T], *arguments: Any) -> Future[T]:
        return self._cpu_workers.call(function, *arguments)

    def close(self) -> None:
        for workers in (self._cpu_workers, *(self._gpu_workers or ())):
            workers.close()


def _workers_on_gpus(most: int) -> list[_Workers]:
    """Deals up to `most` workers out to the GPUs in turn, as far as their memory goes."""
    gpus = usable_gpus()
    places = [gpu.id for turn in range(most) for gpu in gpus if turn < gpu.room]
    return [_Workers(count, {VISIBLE_GPUS: id}) for id, count in Counter(places[:most]).items()]


class _Workers:
    def __init__(self, count: int, environment: Mapping[str, str]) -> None:
        self._count, self._environment = count, environment
        self._pool: loky.ProcessPoolExecutor | None = None
        self._in_flight: list[Future[Any]] = []

    def load(self) -> float:
        return sum(not future.done() for future in self._in_flight) / self._count

    def call(self, function: Callable[..., T], *arguments: Any) -> Future[T]:
        """Calls a function in a worker process. The first call starts the workers."""
        if self._pool is not None:
            try:
                return self._track(self._pool.submit(function, *arguments))
            except loky.BrokenProcessPool:
                self.close()
        warnings.filterwarnings("ignore", "A worker was restarted", module="loky")
        self._pool = loky.ProcessPoolExecutor(
            self._count,
            initializer=_follow,
            initargs=(os.getpid(),),
            env={**worker_environment(), **self._environment},
        )
        return self._track(self._pool.submit(function, *arguments))

    def _track(self, future: Future[T]) -> Future[T]:
        self._in_flight = [other for other in self._in_flight if not other.done()] + [future]
        return future

    def close(self) -> None:
        """Busy workers are killed, which loses only their tasks. Idle ones end in good order."""
        if self._pool is not None:
            self._pool.shutdown(kill_workers=not all(future.done() for future in self._in_flight))
            self._pool = None


def execute_here(task: Task) -> Future[Result]:
    future: Future[Result] = Future()
    future.set_result(execute(task))
    return future


def _follow(parent: int) -> None:
    """Sets up a worker, which exits if its parent dies, since the run is then no longer locked."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.1)
        os._exit(1)

    collect_less_often()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
