"""`neuroloom query`, and a run's connections as a graph or a matrix."""

from __future__ import annotations

import re
import threading
from collections.abc import Sequence
from typing import TYPE_CHECKING

import duckdb
import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from neuroloom.connectome import graphs
from neuroloom.core.errors import InputError, first_line
from neuroloom.locations.paths import Location
from neuroloom.neurons.neuron import Neuron
from neuroloom.outputs.live import reflection
from neuroloom.outputs.live.gap import Gap
from neuroloom.outputs.live.reflection import Reflected
from neuroloom.outputs.live.wiring import wiring_of
from neuroloom.store.neurons import read_neuron
from neuroloom.store.run import Run
from neuroloom.store.schemas import STAGE_OF_TABLE
from neuroloom.store.snapshots import reads_by_path

if TYPE_CHECKING:
    import networkx
    from scipy.sparse import csr_array

_MOST_BYTES = 2**31
_SEALED = """
    SET python_enable_replacements = false; SET autoload_known_extensions = false;
    SET enable_external_access = false; SET lock_configuration = true
"""


def run_query(
    run: Location, sql: str, timeout_seconds: float | None, after_edit: int | None = None
) -> pa.Table:
    """Runs one SELECT on the run's tables, in a database that can reach no other file."""
    opened = Run.open(run)
    present = [name for name in STAGE_OF_TABLE if opened.has(name)]
    used = _tables_in(sql, present)
    with opened.reading():
        if (live := reflection.live_tables_of(opened, after_edit)) is None:
            with opened.tables.connect(used) as database:
                table = _answer(database, sql, timeout_seconds, present)
            reflected = Reflected(reflection.stored_edit_id(opened))
            return table.replace_schema_metadata(reflected.metadata)
        for holds_large in (False, True):
            with live.connect_with_gap(used, holds_large=holds_large) as (database, gap):
                if (stored := reflection.not_in_state(live, gap, used)) and after_edit is not None:
                    raise reflection.refusal(gap, stored)
                is_held = not reads_by_path(database)
                table = _answer(database, sql, timeout_seconds, present)
            # An applying of edits that began meanwhile may have replaced a table's file.
            if is_held or (later := Gap(live.state, opened)).applying == gap.applying:
                break
            if (stored := reflection.not_in_state(live, later, used)) and after_edit is not None:
                raise reflection.refusal(later, stored)
            gap = later
    notes = [reflection.about_stored(gap, stored)] if stored else []
    notes += reflection.about_live_rows(live, gap, used)
    return table.replace_schema_metadata(Reflected(gap.state.edit_id, notes).metadata)


def _tables_in(sql: str, present: Sequence[str]) -> list[str]:
    """Returns the tables that a query names. Some are also the names of columns."""
    words = re.findall(r"\w+", sql.lower())
    if not (named := [name for name in present if name in words]):
        return list(present) if {"show", "describe", "tables", "columns"} & {*words} else []
    with duckdb.connect(config={"enable_external_access": False}) as database:
        tree = database.execute("SELECT json_serialize_sql($sql::VARCHAR)", {"sql": sql}).fetchall()
    if "query_table" in words or "query" in words or '"error":true' in tree[0][0]:
        return named
    read = re.findall(r'"table_name":"(\w+)"', tree[0][0].lower())
    return [name for name in named if name in read]


def _answer(
    database: duckdb.DuckDBPyConnection,
    sql: str,
    timeout_seconds: float | None,
    present: Sequence[str],
) -> pa.Table:
    database.execute(_SEALED)
    timer = threading.Timer(timeout_seconds or 0, database.interrupt)
    try:
        if timeout_seconds:
            timer.start()
        return _result(database, sql)
    except duckdb.InterruptException:
        raise InputError(f"The query took over {timeout_seconds:g} s. Ask for less.") from None
    except (duckdb.Error, pa.ArrowException, OSError) as error:
        raise InputError(
            f"The query failed: {first_line(error)} The tables are: {', '.join(present)}."
        ) from error
    finally:
        timer.cancel()


def _result(database: duckdb.DuckDBPyConnection, sql: str) -> pa.Table:
    statements = database.extract_statements(sql)
    if [statement.type for statement in statements] != [duckdb.StatementType.SELECT]:
        raise InputError("A query is one SELECT, and changes nothing. `neuroloom edit` does.")
    reader, batches, size = database.sql(statements[0]).to_arrow_reader(2**16), [], 0
    for batch in reader:
        if (size := size + batch.nbytes) > _MOST_BYTES:
            raise InputError("The result is over 2 GiB. Add a LIMIT, or use `neuroloom export`.")
        batches.append(batch)
    return pa.Table.from_batches(batches, reader.schema)


def connection_graph(run: Location, after_edit: int | None = None) -> networkx.DiGraph:
    with (opened := Run.open(run)).reading(), wiring_of(opened, after_edit) as wiring:
        return graphs.networkx_of(wiring)


def connection_matrix(
    run: Location, after_edit: int | None = None
) -> tuple[csr_array, NDArray[np.uint64]]:
    with (opened := Run.open(run)).reading(), wiring_of(opened, after_edit) as wiring:
        return graphs.sparse_of(wiring)


def neuron_of(run: Location, cell_id: int) -> Neuron:
    opened = Run.open(run)
    opened.require("morphology")
    with opened.reading():
        return read_neuron(opened, int(cell_id))
