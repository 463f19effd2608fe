"""Tells work that reports no progress, such as a query, that its caller has hung up."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_hung_up: ContextVar[threading.Event | None] = ContextVar("hung_up", default=None)


@contextmanager
def stopping_on(hung_up: threading.Event) -> Iterator[None]:
    token = _hung_up.set(hung_up)
    try:
        yield
    finally:
        _hung_up.reset(token)


def hang_up_event() -> threading.Event:
    """Outside a server's call, it is never set."""
    return _hung_up.get() or threading.Event()
