"""Keeps a stream from falling silent.

Proxies close a silent stream, and gRPC hangs up on a client that keeps pinging one.
"""

from __future__ import annotations

import asyncio
import copy
from collections.abc import AsyncGenerator, AsyncIterator
from typing import Any

SECONDS_BETWEEN_HEARTBEATS = 10.0


async def with_heartbeats(responses: AsyncIterator[Any], kind: Any) -> AsyncGenerator[Any, None]:
    """Yields the responses, and in each silence before the result the last progress again."""
    has_progress = "progress" in kind.DESCRIPTOR.fields_by_name
    beat = kind(progress={"stage": "server", "step": "wait"}) if has_progress else None
    while True:
        coming = asyncio.ensure_future(anext(responses, None))
        try:
            while not (await asyncio.wait([coming], timeout=SECONDS_BETWEEN_HEARTBEATS))[0]:
                if beat is not None:
                    yield beat
        finally:
            coming.cancel()
        if (response := coming.result()) is None:
            return
        beat = None
        if has_progress and response.HasField("progress"):
            beat = copy.copy(response)
            beat.progress.note = ""
        yield response
