"""A small process that ends Ray's processes if the server is killed and cannot do so itself.

Ray's daemons die with the server, but its agents and its busy replicas do not.
"""

from __future__ import annotations

import os
import select
import shutil
import subprocess
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress

import psutil

_SECONDS_BETWEEN_LOOKS = 1


@contextmanager
def watched(spared: Iterable[psutil.Process], scratch: str) -> Iterator[psutil.Process]:
    """If this process dies within the block, its descendants end and `scratch` is deleted."""
    words = [sys.executable, "-P", __file__, scratch, str(os.getpid())]
    words += [str(process.pid) for process in spared]
    # In a session of its own, it outlives a signal to the server's whole process group.
    with subprocess.Popen(words, stdin=subprocess.PIPE, start_new_session=True) as watchdog:
        try:
            yield psutil.Process(watchdog.pid)
        finally:
            watchdog.kill()


def end(processes: set[psutil.Process]) -> None:
    """Every task is safe to kill. psutil does not signal a process that has reused an id."""
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            process.kill()
    psutil.wait_procs(processes, timeout=5)


def _descendants(process: psutil.Process) -> set[psutil.Process]:
    try:
        return set(process.children(recursive=True))
    except psutil.NoSuchProcess:
        return set()


def _watch(scratch: str, server_id: int, spared_ids: set[int]) -> None:
    # Orphans cannot be traced to the server, so they are noted while it lives.
    server, seen = psutil.Process(server_id), set[psutil.Process]()
    while True:
        seen = {process for process in seen if process.is_running()}
        seen |= {process for process in _descendants(server) if process.pid not in spared_ids}
        if select.select([sys.stdin], [], [], _SECONDS_BETWEEN_LOOKS)[0]:  # the pipe has closed
            break
    end(seen.union(*map(_descendants, seen)))
    shutil.rmtree(scratch, ignore_errors=True)


if __name__ == "__main__":
    _watch(sys.argv[1], int(sys.argv[2]), {os.getpid(), *map(int, sys.argv[3:])})
