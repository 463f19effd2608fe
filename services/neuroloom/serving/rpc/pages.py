"""A large result as pages, for the server, and back, for the client."""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from typing import Any

import pyarrow as pa

from neuroloom.core.edits import EDIT_ID_KEY, NOTE_KEY
from neuroloom.core.errors import CancelledError, InputError
from neuroloom.core.hanging_up import hang_up_event
from neuroloom.core.json_rows import json_rows
from neuroloom.core.results import Cutout, RunFile, Segmentation
from neuroloom.serving.rpc import voxels
from neuroloom.serving.rpc.conversion import field
from neuroloom.store.tables import decode_table, encode_table

PAGED = ("GetCutout", "GetMesh", "GetSkeleton", "GetReport", "SegmentArray")

_MOST_BYTES = 2**28
_BATCH_ROWS = 4096


def is_paged(method: str, request: Any) -> bool:
    if method != "Query":
        return method in PAGED
    if request.HasField("page_size") and request.page_size == 0:
        raise InputError("page_size cannot be 0. Give 1 or more, or leave it out for Parquet.")
    return request.HasField("page_size") or bool(request.page_token)


def pages_of(result: Any, request: Any) -> list[dict[str, Any]]:
    """The fields of each response, apart from the token that leads to the next."""
    about: dict[str, Any]
    pages: list[dict[str, Any]]
    if isinstance(result, Cutout):
        about = {name: getattr(result, name) for name in ("offset", "voxel_size_nm", "edit_id")}
        pages = [{"voxels": part} for part in voxels.parts_of(result.array)]
    elif isinstance(result, RunFile):
        if len(result.content) > _MOST_BYTES:
            raise InputError(f"{result.name} is over 256 MiB. Export it instead.")
        about = {"name": result.name, "edit_id": result.edit_id, "note": result.note}
        pages = [{"content": piece} for piece in voxels.pieces_of(result.content)]
    elif isinstance(result, Segmentation):
        about, pages = {"warnings": result.warnings}, _segmentation_pages(result)
    else:
        metadata = {key.decode(): text.decode() for key, text in result.schema.metadata.items()}
        about = {"columns": result.column_names, "total_rows": len(result)}
        about |= {"edit_id": int(metadata[EDIT_ID_KEY]), "note": metadata.get(NOTE_KEY)}
        pages = [{"rows_json": text} for text in _json_pages(result, request.page_size)]
    return [{"page": about | page} for page in pages]


def result_of(kind: type, pages: Sequence[Any]) -> Any:
    first = pages[0]
    if kind is Cutout:
        array = voxels.array_from([page.voxels for page in pages])
        return Cutout(array, tuple(first.offset), tuple(first.voxel_size_nm), first.edit_id)
    if kind is RunFile:
        content = b"".join(page.content for page in pages)
        return RunFile(first.name, content, first.edit_id, field(first, "note"))
    labels = voxels.array_from([page.labels for page in pages])
    synapses = decode_table(b"".join(page.synapses_parquet for page in pages))
    return Segmentation(labels, synapses, list(first.warnings))


def _segmentation_pages(result: Segmentation) -> list[dict[str, Any]]:
    parquet = encode_table(result.synapses)
    return [
        *({"labels": part} for part in voxels.parts_of(result.labels)),
        *({"synapses_json": text} for text in _json_pages(result.synapses, _BATCH_ROWS)),
        *({"synapses_parquet": piece} for piece in voxels.pieces_of(parquet)),
    ]


def _json_pages(table: pa.Table, most_rows: int) -> Iterator[str]:
    """JSON arrays of whole rows. A table without rows gives one, which is empty."""
    rows: list[str] = []
    size = total = 0
    for row in _encoded_rows(table):
        if len(row) + 2 > voxels.PAGE_BYTES:
            raise InputError("A row is over 512 KiB as JSON. Ask for less, or leave page_size out.")
        if (total := total + len(row)) > _MOST_BYTES:
            raise InputError("The result is over 256 MiB. Ask for less, or export the table.")
        if len(rows) == most_rows or size + len(row) + 2 > voxels.PAGE_BYTES:
            yield f"[{','.join(rows)}]"
            rows, size = [], 0
        rows.append(row)
        size += len(row) + 1
    yield f"[{','.join(rows)}]"


def _encoded_rows(table: pa.Table) -> Iterator[str]:
    # The text is ASCII, so its length is its number of bytes.
    encode, hung_up = json.JSONEncoder(separators=(",", ":"), default=str).encode, hang_up_event()
    for start in range(0, len(table), _BATCH_ROWS):
        if hung_up.is_set():
            raise CancelledError("The caller hung up.")
        yield from map(encode, json_rows(table.slice(start, _BATCH_ROWS)))
