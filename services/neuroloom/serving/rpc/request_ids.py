"""The id with which a client marks a call, so that the server knows a repeat."""

from __future__ import annotations

import hashlib
import re
from dataclasses import replace

from google.protobuf.message import Message

from neuroloom.core.errors import InputError
from neuroloom.serving.access.caller import Caller

REQUEST_ID = "x-request-id"
"""The key of a call's metadata."""
HONOURS_REQUEST_IDS = ("x-request-ids", "honoured")
"""A trailer of the health check. A server without it would carry a repeated call out twice."""


def checked_request_id(request_id: str) -> str:
    if not re.fullmatch(r"[!-~]{1,128}", request_id):
        raise InputError(f"{REQUEST_ID} must be 1 to 128 ASCII characters, without a space.")
    return request_id


def with_request_id(
    caller: Caller, request_id: str | None, method: str, request: Message
) -> Caller:
    if request_id is None:
        return caller
    digest = hashlib.sha256(method.encode() + request.SerializeToString(deterministic=True))
    return replace(
        caller, request_id=checked_request_id(request_id), request_digest=digest.hexdigest()[:32]
    )
