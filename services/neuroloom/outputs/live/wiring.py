"""The cells and connections of a state of the edits, for graphs and matrices."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import pyarrow as pa

from neuroloom.connectome.graphs import Wiring
from neuroloom.outputs.live import reflection
from neuroloom.store.run import Run

# An edited segment is a node if it has a connection, or if it is stored as a cell.
_CELLS = """
    CREATE TEMP VIEW nodes AS FROM cells WHERE cell_id NOT IN (SELECT cell_id FROM changed)
    UNION ALL BY NAME SELECT cell_id FROM changed SEMI JOIN cells USING (cell_id) WHERE voxels > 0
"""


@contextmanager
def wiring_of(run: Run, after_edit: int | None) -> Iterator[Wiring]:
    """A cell that was edited since it was stored has no measures and no type."""
    if not run.is_stored("connectome"):
        run.require("connectome")
    names = ["cells", "connections"]
    if (live := reflection.live_tables_of(run, after_edit)) is None:
        with run.tables.connect(names) as database:
            database.execute("CREATE TEMP VIEW nodes AS FROM cells")
            yield Wiring(run, database, reflection.stored_edit_id(run))
        return
    with live.connect_with_gap(names, holds_large=True) as (database, gap):
        if not live.is_live("connections", gap):
            raise reflection.refusal(gap, ["connections"])
        cells = sorted(gap.changed_cells)
        sizes = pa.array(map(gap.voxels_of, cells), pa.int64())
        changed = pa.table({"cell_id": pa.array(cells, pa.uint64()), "voxels": sizes})
        database.register("changed", changed)
        database.execute(_CELLS)
        notes = reflection.about_live_rows(live, gap, names)
        yield Wiring(run, database, gap.state.edit_id, notes)
