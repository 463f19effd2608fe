"""A table's rows as values that every JSON reader keeps exact."""

from __future__ import annotations

import math
from decimal import Decimal
from typing import TYPE_CHECKING, Any

from neuroloom.core.errors import InputError

if TYPE_CHECKING:
    import pyarrow as pa


def json_rows(table: pa.Table) -> list[dict[str, Any]]:
    """Returns the rows for JSON. Ids become text, since many JSON readers would round them."""
    if len({*table.column_names}) < table.num_columns:
        raise InputError("Two columns have the same name. Give each its own with AS.")
    ids = {field.name for field in table.schema if str(field.type) == "uint64"}
    return [
        {name: str(v) if name in ids and v is not None else _exact(v) for name, v in row.items()}
        for row in table.to_pylist()
    ]


def _exact(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return list(map(_exact, value))
    if isinstance(value, dict):
        return {name: _exact(inner) for name, inner in value.items()}
    if isinstance(value, Decimal):
        value = int(value) if value == int(value) else float(value)
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return str(value) if isinstance(value, int) and abs(value) >= 2**53 else value
