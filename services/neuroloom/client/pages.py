"""The client's side of the calls that carry an array or a result a page at a time."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from neuroloom.api.operation import Operation
from neuroloom.core.progress import ignore_progress
from neuroloom.pipeline.arrays import checked_array
from neuroloom.serving.rpc import voxels
from neuroloom.serving.rpc.connection import Connection
from neuroloom.serving.rpc.requests import request_fields
from neuroloom.serving.rpc.responses import result_from


def ask_by_page(connection: Connection, operation: Operation, arguments: Mapping[str, Any]) -> Any:
    assert operation.method
    progress = arguments.get("progress") or ignore_progress
    # Without the array first, so that a bad argument is refused before the upload.
    fields = request_fields(operation, {**arguments, "array": None})
    if "array" in arguments:
        fields |= request_fields(operation, {"array": _upload(connection, arguments["array"])})
    responses = connection.results(operation.method, progress, **fields)
    while token := responses[-1].page.next_page_token:
        responses += connection.results(operation.method, progress, **fields, page_token=token)
    return result_from(operation, responses)


def _upload(connection: Connection, array: Any) -> str:
    values = checked_array(array)
    voxels.checked_bytes(values.dtype.name, values.shape[::-1])
    upload_id, sent = "", 0
    for part in voxels.parts_of(values):
        response = connection.call("UploadArray", upload_id=upload_id, array=part, byte_offset=sent)
        upload_id, sent = response.upload_id, response.received_bytes
    return upload_id
