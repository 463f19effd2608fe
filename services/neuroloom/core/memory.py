"""Refuses work that cannot fit in memory, before the system kills it without a message."""

from __future__ import annotations

import os
from contextlib import suppress
from pathlib import Path

import psutil

from neuroloom.core.errors import InputError

CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
RESERVED = "NEUROLOOM_RESERVED_BYTES"
"""Set by a replica to the memory that it reserved, since it shares its container with others."""


def memory_bytes() -> int:
    """Returns the machine's memory, or the container's or the replica's if that is less."""
    limits = [int(psutil.virtual_memory().total)]
    if reserved := os.environ.get(RESERVED):
        limits.append(int(reserved))
    for path in CONTAINER_LIMITS:
        with suppress(OSError, ValueError):  # without a limit, the file says "max"
            limits.append(int(Path(path).read_text()))
    return min(limits)


def check_fits(what: str, needed_bytes: float, remedy: str) -> None:
    if needed_bytes > memory_bytes():
        raise too_large(what, needed_bytes, remedy)


def too_large(what: str, needed_bytes: float, remedy: str) -> InputError:
    holder = "machine"
    if os.environ.get(RESERVED) == str(memory_bytes()):
        holder, remedy = "replica", f"{remedy} The server's operator can also give it more memory."
    return InputError(
        f"{what} would take about {needed_bytes / 2**30:,.1f} GiB of memory, and this {holder} has "
        f"{memory_bytes() / 2**30:,.1f}. {remedy}"
    )
