"""The most that one request may hold. The limits apply to every field, present and future."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from google.protobuf.message import Message

from neuroloom.core.errors import InputError

LARGEST_MESSAGE_BYTES = 2**20
LONGEST_TEXT = 4096
LONGEST_LIST = 1000
MOST_IDS = 100_000


def check_limits(request: Message) -> None:
    if request.ByteSize() > LARGEST_MESSAGE_BYTES:
        raise InputError("The request is larger than 1 MiB. Send paths, never their contents.")
    for name, text in texts_in(request):
        if len(text) > LONGEST_TEXT:
            raise InputError(f"{name} is longer than {LONGEST_TEXT:,} characters. Shorten it.")


def texts_in(message: Message) -> Iterator[tuple[str, str]]:
    """Every string that is set, at any depth, with its field's name."""
    for field, value in message.ListFields():
        values: Any = value if field.is_repeated else [value]
        longest = MOST_IDS if field.name == "ids" else LONGEST_LIST
        if len(values) > longest:
            raise InputError(f"{field.name} has more than {longest:,} items. Send fewer.")
        for item in values:
            if isinstance(item, Message):
                yield from texts_in(item)
            elif isinstance(item, str):
                yield field.name, item
