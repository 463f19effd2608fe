"""What the ingress notes at the end of each call, for the log and for the metrics."""

from __future__ import annotations

import asyncio
import logging
from collections import deque
from collections.abc import Awaitable, Callable
from typing import NamedTuple

# Clients repeat these every few seconds, so they are logged only if they fail.
_POLLING = ("GetRun", "ListRuns", "WatchRun")
_SECONDS_BETWEEN_BATCHES = 1

_log = logging.getLogger("neuroloom")


class CallRecord(NamedTuple):
    method: str
    code: str
    seconds: float
    token_name: str
    lab: str


_unsent: deque[CallRecord] = deque(maxlen=100_000)


def record_call(
    method: str,
    code_name: str,
    seconds: float,
    token_name: str | None,
    lab: str | None,
    request_id: str | None,
    run_uri: str | None,
) -> None:
    """`code_name` is gRPC's, such as OK. A call without a valid token has no name and no lab."""
    _unsent.append(CallRecord(method, code_name, seconds, token_name or "", lab or ""))
    if code_name == "OK" and method in _POLLING:
        return
    fields = {
        "method": method,
        "code": code_name,
        "seconds": round(seconds, 3),
        "token_name": token_name or None,
        "lab": lab or None,
        # The caller chose these two, so they may have any length.
        "request_id": request_id[:200] if request_id else None,
        "run": run_uri[:1000] if run_uri else None,
    }
    _log.info("A call ended", extra=fields)


async def keep_sending(send: Callable[[list[CallRecord]], Awaitable[object]]) -> None:
    """Passes the records in batches to the process that exports the metrics."""
    while True:
        await asyncio.sleep(_SECONDS_BETWEEN_BATCHES)
        if batch := [_unsent.popleft() for _ in range(len(_unsent))]:
            try:
                await send(batch)
            except Exception:  # sending them again could count them twice
                _log.warning("The metrics miss %d calls", len(batch))
