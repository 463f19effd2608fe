"""The calls that send an array, or fetch a result, a page at a time.

A replica makes the whole result in the first call. The later calls only read the spool, so that
all pages show one state, and none waits for a replica.
"""

from __future__ import annotations

import asyncio
import copy
import hashlib
import pickle
import threading
import time
from collections.abc import AsyncIterator, Callable
from typing import Any

from neuroloom.core.errors import BusyError, InputError, NeuroloomError
from neuroloom.serving.rpc import voxels
from neuroloom.serving.rpc.spool import Spool, Spooled
from neuroloom.v1.segmenter_pb2 import SegmentArrayRequest

Forward = Callable[[Any], AsyncIterator[Any]]
"""Sends a request to a replica, and yields its progress and its responses."""

_SECONDS_BETWEEN_SWEEPS = 30
_SMALLEST_PART_BYTES = 1024


class PagedCalls:
    def __init__(self, spool: Spool | None = None) -> None:
        self._spool = spool or Spool()
        self._segmenting: set[str] = set()
        threading.Thread(target=self._keep_sweeping, daemon=True).start()

    async def answer(
        self, method: str, request: Any, lab: str, forward: Forward
    ) -> AsyncIterator[Any]:
        """Yields each `Progress`, and then the fields of one page or a `NeuroloomError`."""
        digest = _digest(method, request)
        if request.page_token:
            yield await asyncio.to_thread(self._page, request.page_token, lab, digest)
            return
        if method == "SegmentArray":
            events = self._segment(request, lab, forward)
        else:
            events = forward(request)
        first, rest, is_whole = None, None, False
        try:
            async for event in events:
                if not isinstance(event, dict):
                    yield event
                    if isinstance(event, NeuroloomError):
                        return
                elif first is None:
                    first = event
                else:
                    rest = rest or self._spool.create(lab, digest)
                    await asyncio.to_thread(self._spool.append, rest, pickle.dumps(event))
            is_whole = True
        finally:
            if rest and not is_whole:
                self._spool.drop(rest)
            await events.aclose()  # type: ignore[attr-defined]
        assert first is not None
        if rest:
            first["page"]["next_page_token"] = f"{rest.id}-0"
        yield first

    def _page(self, token: str, lab: str, digest: bytes) -> dict[str, Any]:
        spooled_id, _, number = token.partition("-")
        kept = self._spool.find(lab, spooled_id)
        is_known = number.isdecimal() and len(number) < 10 and int(number) < len(kept.ends)
        if kept.about != digest or not is_known:
            raise InputError("page_token is not from this request. Change no other field.")
        index = int(number)
        start = kept.ends[index - 1] if index else 0
        fields: dict[str, Any] = pickle.loads(self._spool.read(kept, start, kept.ends[index]))
        if index + 1 < len(kept.ends):
            fields["page"]["next_page_token"] = f"{kept.id}-{index + 1}"
        else:
            kept.is_finished = True
        return fields

    def upload(self, request: Any, lab: str) -> dict[str, Any]:
        """Stores a part of an array, and returns the response's fields."""
        array, start = request.array, request.byte_offset
        about, stop = (array.data_type, tuple(array.size)), start + len(array.content)
        if stop > (whole := voxels.checked_bytes(*about)):
            raise InputError(f"The content ends at byte {stop:,}, and the array has {whole:,}.")
        if len(array.content) < min(_SMALLEST_PART_BYTES, whole - start):
            raise InputError("content is under 1 KiB. Only the last part may be so small.")
        if start and not request.upload_id:
            raise InputError("upload_id is empty. Give the one from the first part's response.")
        with self._spool.lock:
            if request.upload_id:
                kept = self._spool.find(lab, request.upload_id)
            else:
                kept = self._spool.create(lab, about)
            if kept.about != about:
                raise InputError("data_type and size must be those of the upload's first part.")
            if start == kept.size:
                self._spool.append(kept, array.content)
            elif stop > kept.size or self._spool.read(kept, start, stop) != array.content:
                raise InputError(f"byte_offset cannot be {start}. The next part is at {kept.size}.")
            return {"upload_id": kept.id, "received_bytes": kept.size}

    async def _segment(self, request: Any, lab: str, forward: Forward) -> AsyncIterator[Any]:
        # Such a call holds a replica for minutes and passes the queue of runs by.
        if lab in self._segmenting:
            raise BusyError("Your lab is segmenting another array. Repeat this call after it.")
        self._segmenting.add(lab)
        try:
            upload = None
            if request.HasField("upload_id"):
                upload = self._spool.find(lab, request.upload_id)
                request = await asyncio.to_thread(self._with_array, request, upload)
            async for event in forward(request):
                if upload and isinstance(event, dict):
                    upload.is_finished = True
                yield event
        finally:
            self._segmenting.discard(lab)

    def _with_array(self, request: Any, upload: Spooled) -> Any:
        """The request for the replica, which does not share this process's disk."""
        if not isinstance(upload.about, tuple):
            raise InputError("upload_id is not from UploadArray.")
        data_type, size = upload.about
        if upload.size < (whole := voxels.checked_bytes(data_type, size)):
            raise InputError(f"The upload has {upload.size:,} of {whole:,} bytes. Send the rest.")
        content = self._spool.read(upload, 0, whole)
        return SegmentArrayRequest(
            array={"data_type": data_type, "size": size, "content": content},
            voxel_size=request.voxel_size if request.HasField("voxel_size") else None,
            assignments=request.assignments,
        )

    def _keep_sweeping(self) -> None:
        while True:
            time.sleep(_SECONDS_BETWEEN_SWEEPS)
            self._spool.drop_expired()


def _digest(method: str, request: Any) -> bytes:
    """Ties a token to its request, so that no page is taken for the answer to another."""
    first = copy.copy(request)
    first.ClearField("page_token")
    return hashlib.sha256(method.encode() + first.SerializeToString(deterministic=True)).digest()
