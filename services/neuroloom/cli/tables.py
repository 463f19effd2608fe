"""Tables on standard output, and in the files that a command is asked for."""

from __future__ import annotations

import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from neuroloom.cli.printing import printable
from neuroloom.core.errors import InputError

if TYPE_CHECKING:
    import pyarrow as pa

    from neuroloom.locations.paths import AnyPath


def print_table(table: pa.Table, most: int | None = None) -> None:
    """Prints a table in aligned columns."""
    shown = table.slice(0, most)
    columns = [
        [printable(name), *map(_cell, column.to_pylist())]
        for name, column in zip(shown.column_names, shown.columns, strict=True)
    ]
    widths = [max(map(len, column)) for column in columns]
    for row in zip(*columns, strict=True):
        print("  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)))
    if len(shown) < len(table):
        print(f"… and {len(table) - len(shown):,} more rows. --out writes all.", file=sys.stderr)


def _cell(value: Any) -> str:
    if value is None:
        return ""
    return f"{value:.7g}" if isinstance(value, float) else printable(str(value))


def dump(value: Any) -> None:
    print(json.dumps(value, indent=1, default=str))


def checked_file(name: str, suffixes: tuple[str, ...], overwrite: bool) -> AnyPath:
    """Checks an output file before the work starts, and returns its path."""
    from neuroloom.locations.paths import as_path, check_writable

    if (path := as_path(name)).suffix.lower() not in suffixes:
        raise InputError(f"{path} cannot be written so. End it in {' or '.join(suffixes)}.")
    check_writable(path, overwrite)
    return path


def save_table(path: AnyPath, table: pa.Table) -> None:
    import pyarrow as pa

    from neuroloom.io.writers import TABLE_WRITERS
    from neuroloom.locations.paths import scratch_beside, write_whole

    try:
        with scratch_beside(path, ".export-") as folder:
            TABLE_WRITERS[path.suffix.lower()](file := Path(folder, path.name), table.to_reader())
            write_whole(path, file.read_bytes())
    except (OSError, pa.ArrowException) as error:
        raise InputError(f"{path} could not be written ({error}). Try .parquet.") from error
