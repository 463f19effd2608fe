"""The run at one edit, and how far its stored outputs lie from that edit."""

from __future__ import annotations

import threading
import time
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import pyarrow as pa

from neuroloom.classifier.synapse_index import stored_synapses_of
from neuroloom.core.arrays import possible_ids
from neuroloom.core.errors import InputError
from neuroloom.outputs.live.tables import LiveTables
from neuroloom.store.base_segmentation import BaseSegmentation
from neuroloom.store.edit_log import Entry
from neuroloom.store.edit_state import EditState, state_of
from neuroloom.store.run import Run
from neuroloom.viewer.caches import Cache
from neuroloom.viewer.stored import StoredRows

T = TypeVar("T")

_KEPT_MOMENTS = 64


class CaughtUpMeanwhileError(Exception):
    """Stored output may have moved on to a later edit while it was read."""


@dataclass(frozen=True, eq=False)
class Moment:
    run: Run
    stored: StoredRows
    latest: EditState | None = None
    """At the log's end. It is None in a run that has no segments or cells yet, and in one of format
    1 that has lost its work folder. The stored outputs are then shown as they are."""
    edit_id: int = 0
    settled: int = 0
    target: int = 0
    """Each stored file reflects some edit from `settled` to `target`."""
    proposed: Entry | None = None
    """An edit that is shown as if it were the next."""

    @cached_property
    def state(self) -> EditState:
        if self.latest is None:
            raise InputError(f"{self.run.root} has no segments yet. Repeat `neuroloom run`.")
        state = self.latest.at(self.edit_id)
        return state.with_proposed(self.proposed) if self.proposed else state

    @cached_property
    def tables(self) -> LiveTables:
        return LiveTables(self.run, self.edit_id)

    @property
    def edits_behind(self) -> int:
        return self.latest.edit_id - self.settled if self.latest else 0

    @cached_property
    def unsettled_entries(self) -> Sequence[Entry]:
        """The edits in which a stored file may differ from this moment."""
        if self.latest is None:
            return []
        entries = self.latest.at(max(self.target, self.edit_id)).since(self._earliest)
        return [*entries, self.proposed] if self.proposed else entries

    @cached_property
    def unsettled_cells(self) -> set[int]:
        """The segments whose stored shapes and rows may not be those of this moment."""
        if self.latest is None:
            return set()
        changed = self.latest.at(max(self.target, self.edit_id)).changed_since(self._earliest)
        return {*changed, *(self.proposed.voxels if self.proposed else ())}

    @property
    def _earliest(self) -> int:
        return min(self.settled, self.edit_id)

    def at(self, edit_id: int) -> Moment:
        if self.latest is not None:
            self.latest.at(edit_id)  # raises if there is no such edit
        return replace(self, edit_id=edit_id, proposed=None)

    @property
    def is_before_base(self) -> bool:
        """Whether some automatic edits, which the stored outputs always have, are yet to come."""
        return self.latest is not None and self.edit_id < self.latest.base.automatic_edits

    def successor(self, cell: int) -> int:
        return self.state.successor(cell) if self.latest else cell

    def synapses_of(self, cells: list[int]) -> pa.Table:
        if self.latest is None:
            return stored_synapses_of(self.run, possible_ids(cells))
        return self.tables.synapses_of(cells)

    def last_change(self, cell: int) -> Entry | None:
        if self.proposed and cell in self.proposed.voxels:
            return self.proposed
        return self.state.last_change(cell) if self.latest else None

    def check_stored_output(self) -> None:
        """Call it after reading stored output that edits change, and before using it."""
        if Run.open(self.run.root).manifest.edits != self.run.manifest.edits:
            raise CaughtUpMeanwhileError


class Timeline:
    """Follows a run's log and manifest, which other processes may change."""

    def __init__(self, run: Run) -> None:
        self._lock, self._read_at = threading.Lock(), time.monotonic()
        self._now = _moment_of(run, StoredRows(run))
        self._previews = Cache[str, Moment](_KEPT_MOMENTS)
        self._earlier = Cache[tuple[Moment, int], Moment](_KEPT_MOMENTS)

    def now(self, max_age_s: float = 0) -> Moment:
        with self._lock:
            if time.monotonic() - self._read_at >= max_age_s:
                self._now, self._read_at = self._refreshed(self._now), time.monotonic()
            return self._now

    def _refreshed(self, known: Moment) -> Moment:
        run = Run.open(known.run.root)
        if run.manifest == known.run.manifest:
            run = known.run
        else:
            run.edits = known.run.edits  # which has listed its folder already
        with run.reading():
            stored = known.stored if known.stored.key == StoredRows.key_of(run) else StoredRows(run)
            moment = _moment_of(run, stored)
        # The same moment keeps what it has worked out.
        return known if run is known.run and moment.edit_id == known.edit_id else moment

    def add_preview(self, moment: Moment, entry: Entry) -> str:
        """Returns the name under which `named` gives the moment after a proposed edit."""
        name = f"preview_{uuid.uuid4().hex}"
        self._previews.put(name, replace(moment, proposed=entry))
        return name

    def named(self, name: str, max_age_s: float = 1) -> Moment:
        """`name` is an edit's id or a preview's name. Any other stands for the log's end."""
        now = self.now(max_age_s)
        if name.isdecimal():
            return self._earlier.get((now, int(name)), lambda: now.at(int(name)))
        if not name.startswith("preview_"):
            return now
        if (preview := self._previews.find(name)) is None:
            raise InputError("That preview is gone. Press C to see the parts again.")
        if preview.run is not now.run:
            preview = replace(now, edit_id=preview.edit_id, proposed=preview.proposed)
            self._previews.put(name, preview)
        return preview

    def read(self, name: str, read: Callable[[Moment], T]) -> T:
        """Reads from the named moment, and again if the stored outputs moved on meanwhile."""
        moment = self.named(name)
        while True:
            try:
                with moment.run.reading():
                    return read(moment)
            except CaughtUpMeanwhileError:
                moment = self.named(name, max_age_s=0)


def _moment_of(run: Run, stored: StoredRows) -> Moment:
    if not run.is_stored(run.edited_stage) or not run.files.exists(BaseSegmentation.path_in(run)):
        return Moment(run, stored)
    latest, manifest = state_of(run), run.manifest
    settled, target = latest.id_of(manifest.settled_edits), latest.id_of(manifest.edits)
    if settled is None or target is None:
        raise InputError(run.about_new_edits())
    return Moment(run, stored, latest, latest.edit_id, settled, target)
