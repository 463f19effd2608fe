"""An operation's result as its responses, for the server, and back, for the client.

A response has one field for the result, beside `progress`. If it has more, they are the result's
own fields. Tables and figures travel as a stream of `FilePart`, since a message holds only 1 MiB.
The results that come a page to a call are in `pages.py`.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, get_origin

import numpy as np

from neuroloom.api.operation import Operation
from neuroloom.core.errors import InputError
from neuroloom.core.results import Analysis
from neuroloom.models.cards import Card
from neuroloom.pipeline.status import RunStatus
from neuroloom.serving.access.limits import LONGEST_LIST
from neuroloom.serving.rpc import conversion, pages, records
from neuroloom.serving.rpc.catalogue import rpc_of
from neuroloom.serving.rpc.records import Descriptor, FieldDescriptor
from neuroloom.store.analyses import analysis_from, files_of
from neuroloom.store.tables import decode_table, encode_table

_PART_BYTES, _MAX_BYTES = 2**19, 2**28
_TABLE_FILES = {"embed_cells": "umap.parquet"}


def response_fields(operation: Operation, result: Any) -> list[dict[str, Any]]:
    """The fields of each response that carries the result."""
    response = rpc_of(operation).response.DESCRIPTOR
    if (field := _result_field(response)) is None:
        return [records.encode_record(result, response)]
    if field.message_type and field.message_type.name == "FilePart":
        if isinstance(result, Analysis):
            return _parts_of(files_of(result))
        return _parts_of({_TABLE_FILES.get(operation.name, "result.parquet"): encode_table(result)})
    if isinstance(result, RunStatus):
        return [{field.name: conversion.status_message(result)}]
    if isinstance(result, list):
        result = result[:LONGEST_LIST]
        if not field.is_repeated:  # a `oneof` cannot hold a list, so a message wraps it
            (items,) = field.message_type.fields
            return [{field.name: {items.name: records.encode(result, items)}}]
    return [{field.name: records.encode(result, field)}]


def result_from(operation: Operation, responses: Sequence[Any]) -> Any:
    """The result that the operation's function would have returned."""
    last, kind = responses[-1], operation.result_type
    if operation.method in pages.PAGED:
        return pages.result_of(kind, [response.page for response in responses])
    if (field := _result_field(last.DESCRIPTOR)) is None:
        return records.decode_record(kind, last)
    value = getattr(last, field.name)
    if field.message_type and field.message_type.name == "FilePart":
        files = _files_from(responses)
        return analysis_from(files) if kind is Analysis else decode_table(*files.values())
    if kind is RunStatus:
        return conversion.status_from(value)
    if kind is Card:
        model = operation.name.removeprefix("train_").replace("_", "-")
        return records.decode_record(Card, value, kind=model)
    if field.message_type and field.message_type.name == "VoxelPoint":
        return np.reshape([(point.x, point.y, point.z) for point in value], (-1, 3))
    if get_origin(kind) is list and not field.is_repeated:
        (items,) = field.message_type.fields
        return records.decode(kind, value, items)
    return records.decode(kind, last, field)


def _result_field(response: Descriptor) -> FieldDescriptor | None:
    fields = [field for field in response.fields if field.name not in ("progress", "page")]
    return fields[0] if len(fields) == 1 else None


def _parts_of(files: Mapping[str, bytes]) -> list[dict[str, Any]]:
    if sum(map(len, files.values())) > _MAX_BYTES:
        raise InputError("The result is over 256 MiB. Ask for less, or export the table.")
    return [
        {"part": {"name": name, "content": content[start : start + _PART_BYTES]}}
        for name, content in files.items()
        for start in range(0, len(content), _PART_BYTES)
    ]


def _files_from(responses: Sequence[Any]) -> dict[str, bytes]:
    pieces: dict[str, list[bytes]] = {}
    for response in responses:
        pieces.setdefault(response.part.name, []).append(response.part.content)
    return {name: b"".join(content) for name, content in pieces.items()}
