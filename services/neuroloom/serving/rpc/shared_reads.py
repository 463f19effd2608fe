"""Lets equal calls that arrive together share one answer."""

from __future__ import annotations

import asyncio
import contextvars
from collections.abc import Awaitable, Callable, Hashable
from typing import Any


class SharedReads:
    """No answer is stale: a call only joins a read that has yet to begin."""

    def __init__(self) -> None:
        self._going: dict[Hashable, asyncio.Task[Any]] = {}
        self._next: dict[Hashable, asyncio.Task[Any]] = {}

    async def read(self, key: Hashable, start: Callable[[], Awaitable[Any]]) -> Any:
        if key not in self._next:
            # In a caller's context, Serve would cancel the read for all if that one hung up.
            turn = self._take_turn(key, start)
            self._next[key] = asyncio.create_task(turn, context=contextvars.Context())
        return await asyncio.shield(self._next[key])

    async def _take_turn(self, key: Hashable, start: Callable[[], Awaitable[Any]]) -> Any:
        if key in self._going:
            await asyncio.wait([self._going[key]])
        self._going[key] = self._next.pop(key)
        try:
            return await start()
        finally:
            del self._going[key]
