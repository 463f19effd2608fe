"""Runs a query in little memory if it can, and in more if it must."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any, TypeVar

import pyarrow as pa

from neuroloom.core.memory import memory_bytes

if TYPE_CHECKING:
    import duckdb

T = TypeVar("T")

FIRST_BYTES = 10**9

_idle: list[duckdb.DuckDBPyConnection] = []


@contextmanager
def connected(scratch: str, *, is_reusable: bool) -> Iterator[duckdb.DuckDBPyConnection]:
    """Yields a connection to an empty database, which spills into the folder `scratch`.

    Starting a database takes longer than most queries do. So one is used again if the caller
    promises to leave nothing in it but registered tables, which go with the connection.
    """
    import duckdb

    database = None
    with suppress(IndexError):
        database = _idle.pop() if is_reusable else None
    if database is None:
        # One thread keeps floating-point sums in one order, and a worker on one core.
        database = duckdb.connect(config={"threads": 1, "autoinstall_known_extensions": False})
    is_kept = False
    try:
        with database.cursor() as connection:
            connection.execute(f"SET memory_limit = '{FIRST_BYTES}B'")
            connection.execute("SET temp_directory = $scratch", {"scratch": scratch})
            connection.execute("SET enable_progress_bar = false")
            # Otherwise a table of unknown size is taken to be tiny, and joined in quadratic time.
            connection.execute("SET asof_loop_join_threshold = 0")
            yield connection
        is_kept = is_reusable and not os.path.exists(scratch)  # once used, the folder is fixed
    finally:
        if is_kept:
            _idle.append(database)
        else:
            database.close()


def answered(
    database: duckdb.DuckDBPyConnection,
    sql: str,
    values: Mapping[str, Any],
    take: Callable[[duckdb.DuckDBPyRelation], T],
) -> T:
    """Runs a query, and returns what `take` makes of its result.

    DuckDB cannot always spill to disk. When it runs out of memory, the query is repeated with four
    times the limit, up to half of the machine's memory.
    """
    import duckdb

    parameters = {name: v for name, v in values.items() if not isinstance(v, pa.Table)}
    for name in values.keys() - parameters.keys():
        database.register(name, values[name])
    limit, most = FIRST_BYTES, memory_bytes() // 2
    while True:
        try:
            return take(database.sql(sql, params=parameters or None))
        except (duckdb.Error, OSError, pa.ArrowException) as error:  # Arrow raises it mid-stream
            if "Out of Memory" not in str(error) or limit >= most:
                raise
        database.execute(f"SET memory_limit = '{(limit := min(4 * limit, most))}B'")
