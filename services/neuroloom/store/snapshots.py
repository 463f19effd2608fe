"""Queries on stored tables whose files may be replaced meanwhile, as edits are applied."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

import pyarrow as pa
import pyarrow.dataset

from neuroloom.locations.copies import local_copy
from neuroloom.locations.paths import AnyPath, for_each
from neuroloom.store import tables
from neuroloom.store.parts import Parts
from neuroloom.store.run import Run

if TYPE_CHECKING:
    import duckdb


@contextmanager
def connect_to_snapshots(
    run: Run, views: Mapping[str, str], *, holds_large: bool = False
) -> Iterator[duckdb.DuckDBPyConnection]:
    """Like `Tables.connect`. `views` gives the name under which each table can be queried.

    A small table is kept as it is now. DuckDB reads a large one by its path, which needs less
    memory, unless `holds_large` is set and the table is one file.
    """
    with ExitStack() as files:
        held = {name: _snapshot(run, name, holds_large, files) for name in views}
        large = [name for name, dataset in held.items() if dataset is None]
        with run.tables.connect(large) as database:
            for name, dataset in held.items():
                if dataset is not None:
                    database.register(views[name], dataset)
                elif views[name] != name:
                    database.execute(f"ALTER VIEW {name} RENAME TO {views[name]}")
            yield database


def reads_by_path(database: duckdb.DuckDBPyConnection) -> bool:
    """Whether a table of the connection is not kept as it was."""
    return bool(database.sql("SELECT current_setting('allowed_paths')").fetchall()[0][0])


def _snapshot(
    run: Run, name: str, holds_large: bool, files: ExitStack
) -> pyarrow.dataset.Dataset | None:
    if (parts := Parts(run.files, run.tables.path(name))).are_many:
        return None
    paths = list(filter(None, for_each(run.root, _copy_of, parts)))
    if sum(size for _, size in paths) < tables.LARGE_BYTES:
        sources = list(filter(None, (_content_of(path) for path, _ in paths)))
    elif holds_large and len(paths) == 1:
        sources = [files.enter_context(pa.OSFile(str(paths[0][0])))]
    else:
        return None
    parquet = pyarrow.dataset.ParquetFileFormat()
    fragments = [parquet.make_fragment(source) for source in sources]
    return pyarrow.dataset.FileSystemDataset(fragments, fragments[0].physical_schema, parquet)


def _copy_of(part: AnyPath) -> tuple[Path, int] | None:
    with suppress(FileNotFoundError):  # the table has fewer parts after an edit
        return (path := local_copy(part)), os.path.getsize(path)
    return None


def _content_of(path: Path) -> pa.Buffer | None:
    with suppress(FileNotFoundError):
        return pa.py_buffer(path.read_bytes())
    return None
