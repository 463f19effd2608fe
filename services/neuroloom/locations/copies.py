"""Local copies of bucket objects, for libraries that can only read files.

A process keeps its copies for later tasks, up to a budget. A copy that is in use is never deleted.
"""

from __future__ import annotations

import hashlib
import os
import shutil
import tempfile
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from filelock import BaseFileLock, FileLock

from neuroloom.locations.paths import AnyPath

BUDGET_BYTES = 2 * 2**30
_UNTRACKED_USE_SECONDS = 1800
_PREFIX = "neuroloom-copies-"


@dataclass
class _Copy:
    size: int
    users: int = 0
    """The open `using_copies` blocks that have asked for it."""
    kept_until: float = 0.0
    """A use outside such a block has no known end, so it protects the copy for a fixed time."""


_copies: dict[Path, _Copy] = {}
"""The least recently used comes first."""
_lock = threading.Lock()
_used_in_block: ContextVar[set[Path] | None] = ContextVar("used_in_block", default=None)


def local_copy(place: AnyPath) -> Path:
    """Downloads each generation of an object once. A local file is its own copy."""
    if isinstance(place, Path):
        return place
    stored = place.stored()
    with _lock:
        folder = Path(_folder()[0].name)
    path = folder / hashlib.sha256(f"{place} {stored.generation}".encode()).hexdigest()
    with _lock:
        if path in _copies and path.exists():  # a cleaner of /tmp may have deleted it
            _note_use(path)
            return path
    partial = folder / uuid.uuid4().hex
    try:
        place.bucket.download(stored, partial)
        with _lock:
            os.replace(partial, path)
            _copies.setdefault(path, _Copy(path.stat().st_size))
            _note_use(path)
    finally:
        partial.unlink(missing_ok=True)
    return path


@contextmanager
def using_copies() -> Iterator[None]:
    """Keeps the copies that a piece of work asks for until it ends. Then trims to the budget."""
    used: set[Path] = set()
    token = _used_in_block.set(used)
    try:
        yield
    finally:
        _used_in_block.reset(token)
        with _lock:
            for path in used:
                _copies[path].users -= 1
            _trim()


def _note_use(path: Path) -> None:
    copy = _copies[path] = _copies.pop(path)
    if (used := _used_in_block.get()) is None:
        copy.kept_until = time.monotonic() + _UNTRACKED_USE_SECONDS
    elif path not in used:
        used.add(path)
        copy.users += 1


def _trim() -> None:
    excess = sum(copy.size for copy in _copies.values()) - BUDGET_BYTES
    for path, copy in list(_copies.items()):
        if excess <= 0:
            return
        if not copy.users and copy.kept_until <= time.monotonic():
            path.unlink(missing_ok=True)
            excess -= _copies.pop(path).size


@cache
def _folder() -> tuple[tempfile.TemporaryDirectory[str], BaseFileLock]:
    """This process's folder, and the lock which shows other processes that it is in use."""
    _delete_abandoned_folders()
    folder = tempfile.TemporaryDirectory(prefix=_PREFIX)
    lock = FileLock(Path(folder.name, "lock"), thread_local=False)
    lock.acquire()
    Path(folder.name, "locked").touch()  # only now may others try the lock
    return folder, lock


def _delete_abandoned_folders() -> None:
    """A process that is killed, as Serve kills its replicas, leaves its folder behind."""
    for mark in list(Path(tempfile.gettempdir()).glob(f"{_PREFIX}*/locked")):
        # The folder may be another user's, and a lock that is held raises TimeoutError.
        with suppress(OSError):
            if mark.parent.lstat().st_uid == os.getuid():
                with FileLock(mark.with_name("lock"), blocking=False):
                    shutil.rmtree(mark.parent)
