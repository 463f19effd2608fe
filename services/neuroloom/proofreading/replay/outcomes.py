"""What becomes of an edit of the old run."""

from __future__ import annotations

import pyarrow as pa

from neuroloom.core.errors import NeuroloomError

APPLIED, HOLDS, SKIPPED = "applied", "holds", "skipped"

SCHEMA = pa.schema(
    {
        "old_edit_id": pa.uint64(),
        **dict.fromkeys(["kind", "mark", "author"], pa.string()),
        **dict.fromkeys(["x_nm", "y_nm", "z_nm"], pa.float64()),
        **dict.fromkeys(["outcome", "reason"], pa.string()),
        "edit_id": pa.uint64(),
    }
)


class HoldsAlreadyError(NeuroloomError):
    """The new run needs no such edit. One that cannot be made raises `InapplicableEditError`."""
