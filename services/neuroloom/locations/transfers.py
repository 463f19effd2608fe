"""What lets a transfer take any time, as long as it makes progress."""

from __future__ import annotations

import copy
import io
import time
from collections.abc import Callable
from typing import Any

import requests
from google.api_core.exceptions import RetryError
from google.api_core.retry import Retry

from neuroloom.locations import traffic

SMALL_BYTES = 2**16
"""A body of up to this size fits in a socket's buffer, so sending it does not wait."""


class Patience:
    """Retries a request until it has made no progress for `seconds()`."""

    def __init__(self, seconds: Callable[[], float], position: Callable[[], int]) -> None:
        self._seconds, self._position = seconds, position
        self._furthest, self._progressed_at = 0, time.monotonic()

    def retrying(self, is_transient: Callable[[Exception], bool]) -> Retry:
        return Retry(is_transient, 0.1, 10, timeout=None, on_error=self._note_failure)

    def _note_failure(self, error: Exception) -> None:
        if (position := self._position()) > self._furthest:
            self._furthest, self._progressed_at = position, time.monotonic()
        if time.monotonic() - self._progressed_at > self._seconds():
            raise RetryError("The request makes no progress", error)
        traffic.count("retries")


class BlockwiseAdapter(requests.adapters.HTTPAdapter):
    """Sends a large body in blocks.

    urllib3 writes `bytes` in one call, and so the timeout bounds the whole upload. It writes a file
    a block at a time, and then the timeout bounds only a stall.
    """

    def send(self, request: requests.PreparedRequest, *args: Any, **kwargs: Any) -> Any:
        if isinstance(body := request.body, bytes) and len(body) > SMALL_BYTES:
            request = copy.copy(request)  # the caller may send the original again
            request.body = io.BytesIO(body)  # type: ignore[assignment]
        return super().send(request, *args, **kwargs)
