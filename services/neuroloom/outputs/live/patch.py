"""The difference between a stored table and that table in another state of the edits."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from neuroloom.core.arrays import IdArray

if TYPE_CHECKING:
    import duckdb


@dataclass(frozen=True)
class Patch:
    """`rows` replace the stored rows that have one of the `ids` in one of the `columns`.

    `sorted_by` gives the order of the table.
    """

    columns: Sequence[str]
    ids: IdArray
    rows: pa.Table
    sorted_by: Sequence[str]

    def applied_to(self, stored: pa.Table) -> pa.Table:
        return self._sorted(self._kept(stored), self.rows)

    def streamed(self, stored: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        """Like `applied_to`, for a table that need not fit in memory."""
        waiting = self.rows
        for batch in stored:
            if len(kept := self._kept(pa.Table.from_batches([batch]))):
                is_due = self._are_before(waiting, kept.slice(len(kept) - 1))
                yield from self._sorted(kept, waiting.filter(is_due)).to_batches()
                waiting = waiting.filter(~is_due)
        yield from self._sorted(waiting).to_batches()

    def create_view(self, database: duckdb.DuckDBPyConnection, name: str, stored: str) -> None:
        """Creates the view `name`, from the view `stored`."""
        database.register(f"_new_{name}", self._sorted(self.rows))
        database.register(f"_outdated_{name}", pa.table({"id": self.ids}))
        is_kept = " AND ".join(
            f"NOT EXISTS (FROM _outdated_{name} WHERE id = {column})" for column in self.columns
        )
        database.execute(
            f"CREATE TEMP VIEW {name} AS FROM {stored} WHERE {is_kept} UNION ALL FROM _new_{name}"
        )

    def _kept(self, stored: pa.Table) -> pa.Table:
        found = [np.isin(stored[name].fill_null(0).to_numpy(), self.ids) for name in self.columns]
        return stored.filter(~np.any(found, axis=0))

    def _sorted(self, *tables: pa.Table) -> pa.Table:
        return pa.concat_tables(tables).sort_by([(name, "ascending") for name in self.sorted_by])

    def _are_before(self, rows: pa.Table, last: pa.Table) -> NDArray[np.bool_]:
        is_before = np.zeros(len(rows), bool)
        for name in self.sorted_by[::-1]:
            own, bound = rows[name].to_numpy(), last[name].to_numpy()[0]
            is_before = (own < bound) | ((own == bound) & is_before)
        return is_before


def conformed(rows: pa.Table, schema: pa.Schema) -> pa.Table:
    """Gives rows the columns of a stored table. Those that they lack are null."""
    columns = [
        rows[f.name].cast(f.type) if f.name in rows.schema.names else pa.nulls(len(rows), f.type)
        for f in schema
    ]
    return pa.table(columns, schema=schema)
