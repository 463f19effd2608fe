"""The names of the runs that were submitted, so that a server finds them again.

It holds only paths. Each run's state is in its own folder.
"""

from __future__ import annotations

import hashlib
import logging
from collections.abc import Iterator
from contextlib import suppress
from typing import Literal

import platformdirs

from neuroloom.core.errors import NeuroloomError
from neuroloom.locations.paths import AnyPath, as_path, for_each, visible_files, write_whole
from neuroloom.serving.access.roots import OWN_FOLDER, Roots

Shelf = Literal["active", "ended"]

_log = logging.getLogger("neuroloom")


class Register:
    """Stored in the root that holds each run or, without roots, in the user's state folder."""

    def __init__(self, roots: Roots) -> None:
        self._roots = roots
        self._own = platformdirs.user_state_path("neuroloom") / "runs"
        self._retired: set[tuple[float, AnyPath]] = set()

    def add(self, run: AnyPath) -> None:
        write_whole(self._entry(run, "active"), str(run).encode())

    def retire(self, run: AnyPath) -> None:
        write_whole(self._entry(run, "ended"), str(run).encode())
        self._entry(run, "active").unlink(missing_ok=True)

    def forget(self, run: AnyPath, shelf: Shelf) -> None:
        self._entry(run, shelf).unlink(missing_ok=True)

    def runs(self, shelf: Shelf) -> list[AnyPath]:
        """Newest first."""
        entries = sorted(self._entries(shelf), key=lambda entry: -entry[0])
        return _runs_named_in([entry for _, entry in entries])

    def newly_ended(self) -> list[AnyPath]:
        """The runs that any server has retired since this was last called."""
        before, self._retired = self._retired, set(self._entries("ended"))
        return _runs_named_in([entry for _, entry in self._retired - before])

    def _entries(self, shelf: Shelf) -> Iterator[tuple[float, AnyPath]]:
        for folder in [root / OWN_FOLDER for root in self._roots.places] or [self._own]:
            try:
                for entry in visible_files(folder / shelf):
                    with suppress(FileNotFoundError):
                        yield entry.stat().st_mtime, entry
            except (NeuroloomError, OSError) as error:  # the other roots still have their runs
                _log.warning("A root cannot be listed", extra={"error": str(error)})

    def _entry(self, run: AnyPath, shelf: Shelf) -> AnyPath:
        folder = self._roots.holding(run) / OWN_FOLDER if self._roots.places else self._own
        return folder / shelf / hashlib.sha256(str(run.resolve()).encode()).hexdigest()[:32]


def _runs_named_in(entries: list[AnyPath]) -> list[AnyPath]:
    return [run for run in for_each(entries[0], _named, entries) if run] if entries else []


def _named(entry: AnyPath) -> AnyPath | None:
    with suppress(OSError, UnicodeError, NeuroloomError):
        return as_path(entry.read_bytes().decode())
    return None
