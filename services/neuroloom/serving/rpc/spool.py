"""What a server keeps from one call to the next: uploads, and results that are read in pages.

The coordinator is one process, so its own disk serves every client. The files have no names, and
so are gone even if the process is killed.
"""

from __future__ import annotations

import os
import secrets
import tempfile
import threading
import time
from collections.abc import Callable
from typing import Any

from neuroloom.core.errors import BusyError, MissingInputError

SECONDS_KEPT = 600
_SECONDS_SPARED = 60
"""A file that was used this recently is not dropped to make room, unless it is finished."""
_LAB_BYTES, _LAB_FILES = 2**29, 64
_ALL_BYTES, _ALL_FILES = 2**31, 256


class Spooled:
    """One upload or result."""

    def __init__(self, lab: str, about: Any, now: float) -> None:
        self.id, self.lab, self.about = secrets.token_hex(16), lab, about
        self.file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        self.ends: list[int] = []
        """Where each part ends."""
        self.used_at = now
        self.is_finished = False
        """The client has had all of it, and needs it again only if a response was lost."""

    @property
    def size(self) -> int:
        return self.ends[-1] if self.ends else 0


class Spool:
    """A lab reaches only its own files, and has a share of the room."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._kept: dict[str, Spooled] = {}
        self.lock = threading.RLock()

    def create(self, lab: str, about: Any) -> Spooled:
        with self.lock:
            self._make_room(lab, 0, 1)
            kept = Spooled(lab, about, self._clock())
            self._kept[kept.id] = kept
            return kept

    def find(self, lab: str, spooled_id: str) -> Spooled:
        with self.lock:
            self.drop_expired()
            if (kept := self._kept.get(spooled_id)) is None or kept.lab != lab:
                raise MissingInputError(
                    "The server does not have this upload or these pages. It keeps them for at "
                    "most ten minutes after their last use, and not over a restart. Start again."
                )
            kept.used_at = self._clock()
            return kept

    def append(self, kept: Spooled, content: bytes) -> None:
        with self.lock:
            self.find(kept.lab, kept.id)
            self._make_room(kept.lab, len(content), 0)
            if os.pwrite(kept.file.fileno(), content, kept.size) < len(content):
                raise BusyError("The server's disk is full. Repeat this call later.")
            kept.ends.append(kept.size + len(content))

    def read(self, kept: Spooled, start: int, stop: int) -> bytes:
        with self.lock:
            self.find(kept.lab, kept.id)
            return os.pread(kept.file.fileno(), stop - start, start)

    def drop(self, kept: Spooled) -> None:
        with self.lock:
            self._kept.pop(kept.id, None)
            kept.file.close()

    def drop_expired(self) -> None:
        with self.lock:
            for kept in list(self._kept.values()):
                if self._clock() - kept.used_at > SECONDS_KEPT:
                    self.drop(kept)

    def _make_room(self, lab: str, more_bytes: int, more_files: int) -> None:
        own = [kept for kept in self._kept.values() if kept.lab == lab]
        self._shrink(own, _LAB_BYTES - more_bytes, _LAB_FILES - more_files, "Your lab")
        everyone = list(self._kept.values())
        self._shrink(everyone, _ALL_BYTES - more_bytes, _ALL_FILES - more_files, "The server")

    def _shrink(self, files: list[Spooled], most_bytes: int, most_files: int, who: str) -> None:
        files.sort(key=lambda kept: (not kept.is_finished, kept.used_at))
        while len(files) > most_files or sum(kept.size for kept in files) > most_bytes:
            is_idle = files and self._clock() - files[0].used_at > _SECONDS_SPARED
            if not (is_idle or (files and files[0].is_finished)):
                raise BusyError(
                    f"{who} has too many unfinished uploads and unread pages. Finish them, or "
                    "repeat this call in a minute."
                )
            self.drop(files.pop(0))
