"""Goes through the old run's edits, logs those that apply, and reports on each."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import pyarrow as pa

from neuroloom.core.errors import InapplicableEditError, InputError, NeuroloomError
from neuroloom.core.progress import Meter, OnProgress
from neuroloom.locations.paths import Location
from neuroloom.proofreading.catching_up import apply_logged
from neuroloom.proofreading.editor import Editor
from neuroloom.proofreading.edits import ensure_base, make_edit
from neuroloom.proofreading.replay.marks import Marks
from neuroloom.proofreading.replay.merges_and_splits import (
    FREEING,
    MergesAndSplits,
    in_force,
    is_merge,
)
from neuroloom.proofreading.replay.outcomes import (
    APPLIED,
    HOLDS,
    SCHEMA,
    SKIPPED,
    HoldsAlreadyError,
)
from neuroloom.proofreading.replay.sides import Comparison
from neuroloom.store.edit_log import ACCEPT, DISMISS, REJECT, Entry
from neuroloom.store.edit_state import EditState, state_of
from neuroloom.store.run import Run, not_ready

Row = dict[str, Any]
Translate = Callable[[Entry, Editor, EditState], Entry]

_MOST_FREEING = 2


def replay(run: Location, old_run: Location, apply: bool, progress: OnProgress) -> pa.Table:
    new, old = Run.open(run), Run.open(old_run)
    if new.root.resolve() == old.root.resolve():
        raise InputError(f"Both folders are {new.root}. Give the run with the edits as OLD.")
    for one in (old, new):
        if one.manifest.imported:
            raise InputError(f"{one.root} did not start from images, and a replay needs voxels.")
        one.check_log_is_whole()
        ensure_base(one, progress)
    with old.reading():
        old_state = state_of(old)
    entries = in_force(old_state.entries, old_state.base.automatic_edits)
    entries = [entry for entry in entries if entry.rule != FREEING]  # no person asked for those
    verdicts = [entry for entry in entries if entry.mark in (ACCEPT, REJECT)]
    if verdicts and not new.has("candidates"):
        raise not_ready(new.root, "synapses")
    comparison = Comparison(old_state, new)
    replayer = _Replayer(new, progress)
    replayer.edit_segments([e for e in entries if e.kind != "mark"], MergesAndSplits(comparison))
    replayer.mark([e for e in entries if e.kind == "mark"], Marks(comparison, verdicts))
    try:
        if apply:
            apply_logged(new.root, progress)
    except NeuroloomError as error:
        raise type(error)(
            f"The edits are logged, but could not be applied now. Repeat the command. {error}"
        ) from error
    return pa.Table.from_pylist([replayer.rows[entry.edit_id] for entry in entries], SCHEMA)


def _origin(entry: Entry) -> str:
    """Returns the token that the edit had in the run where a person made it."""
    return entry.replayed_from or entry.token


class _Replayer:
    def __init__(self, run: Run, progress: OnProgress) -> None:
        self._run, self._progress = run, progress
        self._logged: dict[str, int] = {}
        self._freeing: dict[str, list[int]] = {}
        self._undone: set[int | None] = set()
        self._read_until = 0
        self.rows: dict[int, Row] = {}
        """What has become of each old edit, by its id."""

    def edit_segments(self, entries: Sequence[Entry], translator: MergesAndSplits) -> None:
        """Splits come first, so that no merge builds on a wrong merge that is about to be parted.

        One edit can clear the way for another, so the rest are tried until a pass logs nothing.
        That is also why a repeated replay logs nothing.
        """
        waiting = sorted(entries, key=is_merge)
        while waiting:
            meter = Meter("agglomerate", "replay", len(waiting), self._progress)
            has_logged = False
            for done, entry in enumerate(waiting, 1):
                translate = translator.merge if is_merge(entry) else translator.split
                has_logged |= self._replay(entry, translate)
                meter.report(done)
            if not has_logged:
                break
            waiting = [entry for entry in waiting if not self.rows[entry.edit_id]["edit_id"]]

    def mark(self, entries: Sequence[Entry], translator: Marks) -> None:
        latest = {_synapse_of(entry): entry for entry in entries}
        meter = Meter("agglomerate", "replay-marks", len(entries), self._progress)
        for done, entry in enumerate(entries, 1):
            if entry.mark == DISMISS:
                self._note(entry, SKIPPED, "A suggestion belongs to one segmentation.")
            elif entry.synapse_id is None:
                self._replay(entry, translator.branch)
            elif (last := latest[_synapse_of(entry)]) is not entry:
                self._note(entry, SKIPPED, f"Edit {last.edit_id} of the old run replaced it.")
            else:
                self._replay(entry, translator.verdict)
            meter.report(done)

    def _replay(self, old: Entry, translate: Translate) -> bool:
        """Returns whether it has logged an edit."""
        origin = _origin(old)

        def propose(editor: Editor) -> Entry:
            # The log is checked here, since another replay may be at work too.
            self._read(editor.entries)
            if origin in self._logged:
                raise HoldsAlreadyError
            cuts = self._freeing.get(origin, [])
            if not self._undone.isdisjoint(cuts):
                raise InapplicableEditError("The split that it needs was undone here.")
            latest = state_of(self._run)
            state = latest.at(latest.base.automatic_edits + len(editor.entries))
            entry = translate(old, editor, state)
            if entry.rule != FREEING:
                facts = old.model_dump(include={"rule", "confidence", "values"})
                entry = entry.model_copy(update=facts)
            elif len(cuts) == _MOST_FREEING:
                raise InapplicableEditError("One of its sides is still part of another cell.")
            return entry.model_copy(update={"replayed_from": origin})

        has_logged = False
        try:
            while True:  # until the edit itself is in the log, after any splits that it needs
                make_edit(self._run, propose, old.author, False, self._progress)
                has_logged = True
        except HoldsAlreadyError as error:
            outcome, reason = HOLDS, str(error)
        except InapplicableEditError as error:
            outcome, reason = SKIPPED, str(error).removesuffix(" Nothing was changed.")
        if edit_id := self._logged.get(origin):
            outcome, reason = APPLIED, ""
            if edit_id in self._undone:
                outcome, reason = SKIPPED, "It was replayed earlier, and undone here."
        for cut in self._freeing.get(origin, []):
            reason += f" Edit {cut} first cut one side off another cell."
        self._note(old, outcome, reason.strip() or None, edit_id)
        return has_logged

    def _read(self, log: Sequence[Entry]) -> None:
        """Notes which old edits the new run's log has, and what people have undone there."""
        for entry in log[self._read_until :]:
            if entry.rule == FREEING:
                self._freeing.setdefault(_origin(entry), []).append(entry.edit_id)
            else:
                self._logged[_origin(entry)] = entry.edit_id
            self._undone.add(entry.undoes)
        self._read_until = len(log)

    def _note(
        self, old: Entry, outcome: str, reason: str | None, edit_id: int | None = None
    ) -> None:
        row = old.model_dump(include={"kind", "mark", "author"})
        row |= dict(zip(("x_nm", "y_nm", "z_nm"), old.point_nm or (), strict=False))
        row |= {"old_edit_id": old.edit_id, "edit_id": edit_id}
        self.rows[old.edit_id] = row | {"outcome": outcome, "reason": reason}


def _synapse_of(entry: Entry) -> tuple[Any, ...]:
    """An id names another synapse after a change of the synapse model, so the place counts too."""
    return entry.synapse_id, entry.point_nm
