"""The seal, which fixes the steps that a proofread run's edits rest on.

A run is sealed while it has edits. Its sealed steps are neither fingerprinted nor redone, so their
inputs, their intermediates and the release that ran them are no longer needed.
"""

from __future__ import annotations

from collections.abc import Mapping

from pydantic import BaseModel, ValidationError

from neuroloom.core.errors import InputError
from neuroloom.pipeline.graph import base_steps, graph_of
from neuroloom.pipeline.ledger import Ledger, Record
from neuroloom.store.base_segmentation import BASE_SEGMENTATION, SEAL, BaseSegmentation
from neuroloom.store.edit_log import EDITS, Entry
from neuroloom.store.locks import locked
from neuroloom.store.run import BASE, LEDGER, Run, is_intermediate, not_ready


class Seal(BaseModel):
    digest: str
    """The base segmentation's."""
    records: dict[str, Record]
    """A copy of the sealed steps' records, which thus outlive the ledger."""

    def over(self, records: Mapping[str, Record]) -> dict[str, Record]:
        """Returns the ledger's records with the sealed ones filled in and marked."""
        found = dict(records)
        for name, sealed in self.records.items():
            found[name] = found.get(name, sealed).model_copy(update={"is_sealed": True})
        return found


def seal_of(run: Run, records: Mapping[str, Record]) -> Seal | None:
    """Returns the seal that the run's edits call for, or None. It writes nothing.

    Edits that were made on another segmentation seal nothing, so that it can be made again.
    """
    if (digest := run.edits.base_digest()) is None:
        return None
    if (stored := _stored_seal(run)) and stored.digest == digest:
        return stored
    if run.files.exists(BASE_SEGMENTATION):
        is_same = BaseSegmentation.of(run).digest == digest
        return new_seal(run, records) if is_same else None
    if run.manifest.edits:
        raise lost_files(run, [BASE_SEGMENTATION])
    return None


def new_seal(run: Run, records: Mapping[str, Record]) -> Seal:
    """Returns the seal of a run that has finished its base segmentation."""
    names = [node.name for node in base_steps(graph_of(run, [run.edited_stage]))]
    own = {name: records[name] for name in names if name in records and records[name].done}
    if len(own) < len(names) and not run.manifest.edits:
        raise not_ready(run.root, run.edited_stage)
    if not own:
        raise lost_files(run, [SEAL, LEDGER])
    return Seal(digest=BaseSegmentation.of(run).digest, records=own)


def log_first_edit(run: Run, entry: Entry) -> bool:
    """Seals a run and logs its first edit. Returns False if another edit has come first.

    It takes the lock, so that no process is replacing the segmentation meanwhile.
    """
    if run.edits.last_token():
        return False
    with locked(run.root) as guard:
        run = Run.open(run.root)
        run.files.guard = guard
        check_base_is(run, entry.base_digest)
        if run.edits.last_token():
            return False
        if run.manifest.edits:  # the outputs reflect edits that were given up
            run.manifest.edits, run.manifest.behind = "", None
            run.mark_outdated()
            run.save()
        if run.manifest.format_version > 1:  # an earlier format is sealed when it is migrated
            drop_seal(run)
            check_is_whole(run, seal := new_seal(run, Ledger(run.files).records()))
            store_seal(run, seal)
        return run.edits.append(entry, 0)


def check_base_is(run: Run, digest: str) -> None:
    if BaseSegmentation.of(run).digest != digest:
        raise InputError(
            f"{run.root} was segmented anew while the edit was made, so the edit is not logged. "
            "Look at the new segments, and make it again."
        )


def check_is_whole(run: Run, seal: Seal) -> None:
    """Raises if files are gone that the edits rest on, and that cannot be made again."""
    ledger, lost = Ledger(run.files), []
    for name, record in seal.records.items():
        for output in ledger.lost_outputs(name, record):
            if not is_intermediate(output) and not run.files.exists(_copy_of(output)):
                lost.append(output)
    if lost:
        raise lost_files(run, lost)


def store_seal(run: Run, seal: Seal) -> None:
    """Writes the seal, and restores any of its steps' tables that a user has deleted."""
    outputs = [output for record in seal.records.values() for output in record.outputs]
    for table in (output for output in outputs if output.startswith("tables/")):
        if run.files.exists(table):
            run.files.update(_copy_of(table), run.files.read(table))
        elif run.files.exists(_copy_of(table)):
            run.files.write(table, run.files.read(_copy_of(table)))
    run.files.update(SEAL, seal.model_dump_json().encode())


def drop_seal(run: Run) -> None:
    """Frees the steps of a run whose edits have been given up."""
    if seal := _stored_seal(run):
        ledger = Ledger(run.files)
        for name, sealed in seal.records.items():
            record = ledger.record(name) or sealed
            if record.fingerprint != sealed.fingerprint:
                record.fingerprint = ""  # it was only added to, which gives another result
            ledger.save(name, record)
    if run.files.exists(SEAL):
        run.files.delete(_copy_of("tables"))
        run.files.delete(SEAL)


def lost_files(run: Run, names: list[str]) -> InputError:
    return InputError(
        f"{run.root} has been proofread, and has lost files that its edits rest on "
        f"({', '.join(names)}). Nothing was changed. Restore them. Or move {run.root / EDITS} "
        "away, repeat the run, and move it back: the edits apply if the segmentation is the same."
    )


def _stored_seal(run: Run) -> Seal | None:
    try:
        return Seal.model_validate_json(run.files.read(SEAL))
    except (FileNotFoundError, ValidationError):
        return None


def _copy_of(table: str) -> str:
    return f"{BASE}/{table}"
