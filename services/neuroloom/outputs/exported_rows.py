"""The rows of a table that is exported, all in one state of the edits."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import chain

import pyarrow as pa

from neuroloom.outputs.live import reflection
from neuroloom.outputs.live.reflection import Reflected
from neuroloom.outputs.live.tables import LIVE, LiveTables
from neuroloom.store.edited_volumes import edited_rows
from neuroloom.store.run import Run
from neuroloom.store.schemas import schema_of
from neuroloom.store.tables import columns

_BATCH_ROWS = 2**17


@contextmanager
def exported_rows(
    run: Run, table: str, after_edit: int | None
) -> Iterator[tuple[pa.RecordBatchReader, Reflected]]:
    """The rows' metadata says what they reflect, too. Raises if that is not the wanted state."""
    with ExitStack() as stack:
        with run.reading():
            live = reflection.live_tables_of(run, after_edit)
            if live and table in LIVE:
                rows, gap = stack.enter_context(live.reader(table))
                if not live.is_live(table, gap):
                    raise reflection.refusal(gap, [table])
                notes = reflection.about_live_rows(live, gap, [table])
                reflected = Reflected(live.state.edit_id, notes)
            elif live and table == "supervoxels" and run.tables.exists("unedited"):
                rows, reflected = _supervoxels(live), Reflected(live.state.edit_id)
            else:
                edit_id = stack.enter_context(reflection.stored_in_state(run, table, after_edit))
                rows, reflected = _stored(run, table), Reflected(edit_id)

        def batches() -> Iterator[pa.RecordBatch]:
            with run.reading():
                yield from rows

        schema = rows.schema.with_metadata((rows.schema.metadata or {}) | reflected.metadata)
        yield pa.RecordBatchReader.from_batches(schema, batches()), reflected


def _supervoxels(live: LiveTables) -> pa.RecordBatchReader:
    run, schema = live.run, schema_of("supervoxels")

    def batches() -> Iterator[pa.RecordBatch]:
        for batch in run.tables.batches("unedited", 8 * _BATCH_ROWS):
            rows = edited_rows(live.state, columns(pa.table(batch)))
            yield pa.record_batch(rows, schema=schema)

    return pa.RecordBatchReader.from_batches(schema, batches())


def _stored(run: Run, table: str) -> pa.RecordBatchReader:
    """A part at a time. Parts from an earlier release may lack a column."""
    batches = run.tables.batches(table, _BATCH_ROWS)
    if (first := next(batches, None)) is None:
        return run.tables.read(table).to_reader()

    def conforming() -> Iterator[pa.RecordBatch]:
        for batch in chain([first], batches):
            own = dict(zip(batch.schema.names, batch.columns, strict=True))
            values = [own.get(name, pa.nulls(len(batch))) for name in first.schema.names]
            yield pa.record_batch(values, schema=first.schema)

    return pa.RecordBatchReader.from_batches(first.schema, conforming())
