"""Decides which of a step's tasks to redo after edits."""

from __future__ import annotations

from neuroloom.core.steps import Changes, Step
from neuroloom.pipeline.ledger import Ledger, Record
from neuroloom.store.edit_log import count_until
from neuroloom.store.run import Run, is_intermediate

_UNKNOWN_EDITS = "unknown"


def reopen_for_edits(run: Run, ledger: Ledger, step: Step, record: Record) -> None:
    """Makes the tasks that new edits touch due again, or all tasks if the step cannot tell.

    The step keeps its fingerprint, so that a crash does not cause its readers to be redone whole.
    """
    changes = _changes_since(run, record)
    touched = None if changes is None else step.touched(changes)
    record.reopened |= record.done
    record.done = record.is_released = False
    if changes is None:  # the edits that the outputs reflect were given up
        record.files, record.edits, record.tasks = {}, _UNKNOWN_EDITS, 0
        ledger.save(step.name, record)
        ledger.unmark_all(step.name)
        ledger.delete_outputs(step.outputs)
        step.prepare()
        record.reopened, record.files = False, ledger.count_files(record)
    elif touched is None:
        ledger.save(step.name, record)
        restart_in_place(ledger, step, record)
    else:
        ledger.unmark(step.name, set(touched))
        record.tasks = step.task_count()
        # A task may now delete a cell's file, so only the counts of tables' parts still hold.
        record.files = {name: n for name, n in record.files.items() if name.endswith(".parquet")}
    record.edits = run.manifest.edits
    ledger.save(step.name, record)


def restart_in_place(ledger: Ledger, step: Step, record: Record) -> None:
    """Makes all tasks due again. They replace the outputs that are not intermediates."""
    ledger.unmark_all(step.name)
    ledger.delete_outputs(filter(is_intermediate, step.outputs))
    step.prepare()
    # Tasks that replace files add none, and the ledger would take that for a loss.
    record.reopened = not all(map(is_intermediate, step.outputs))
    record.files, record.tasks = {} if record.reopened else ledger.count_files(record), 0


def _changes_since(run: Run, record: Record) -> Changes | None:
    entries = run.applied_edits()
    if (followed := count_until(entries, record.edits)) is None:
        return None
    new = entries[followed:]
    blocks = sorted({block for entry in new for block in entry.blocks})
    if run.manifest.imported:
        return Changes([], [], blocks)
    sizes = [(segment, *voxels) for entry in new for segment, voxels in entry.voxels.items()]
    return Changes([run.grid[block] for block in blocks], sizes)
