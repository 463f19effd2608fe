"""Reads many chunks of a public volume at once, with decoders that outrun TensorStore's.

TensorStore still fetches the chunks. A read gives None for a chunk that is absent, damaged or
encoded in an unusual way, and the caller then leaves the whole read to TensorStore.
"""

from __future__ import annotations

import os
import sys
import threading
from collections import OrderedDict
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from neuroloom.core.arrays import IdArray
from neuroloom.core.boxes import Box, Triple
from neuroloom.core.frames import inside
from neuroloom.store.precomputed import PrecomputedScale

CACHE_BYTES = 2**27

_decoders = ThreadPoolExecutor(min(os.cpu_count() or 1, 8), "decoder")


def is_worthwhile(chunks: int) -> bool:
    """Whether to read so many chunks here. A command that reads little is spared numba's import."""
    return chunks >= (8 if "numba" in sys.modules else 256)


class Chunk(NamedTuple):
    generation: bytes
    """The version of the shard that the chunk came from."""
    voxels: NDArray[np.uint8]


class ChunkCache:
    """The image's latest chunks, decoded. A task reads the image around a block several times."""

    def __init__(self) -> None:
        self._chunks: OrderedDict[tuple[str, int], Chunk] = OrderedDict()
        self._bytes, self._lock = 0, threading.Lock()

    def get(self, key: tuple[str, int]) -> Chunk | None:
        with self._lock:
            if key in self._chunks:
                self._chunks.move_to_end(key)
            return self._chunks.get(key)

    def put(self, key: tuple[str, int], chunk: Chunk) -> None:
        with self._lock:
            if earlier := self._chunks.pop(key, None):
                self._bytes -= earlier.voxels.nbytes
            self._chunks[key] = chunk
            self._bytes += chunk.voxels.nbytes
            while self._bytes > CACHE_BYTES:
                self._bytes -= self._chunks.popitem(last=False)[1].voxels.nbytes


class ChunkReader:
    """Reads a sharded scale of 8-bit PNG, or of 64-bit labels."""

    def __init__(self, layout: PrecomputedScale, shards: Any, cache: ChunkCache) -> None:
        """`shards` is the TensorStore key-value store of the scale's chunks, as they are stored."""
        self._layout, self._shards, self._cache = layout, shards, cache

    def read_ahead(self, box: Box, every: Triple) -> Callable[[], NDArray[Any] | None]:
        """Starts to read, and returns the function that waits for the values."""
        layout, numbers = self._layout, self._layout.chunks.overlapping(box)
        shape = Box.of_shape(box.shape).coarser(every).shape
        values = np.empty(shape, np.uint8 if layout.is_png else np.uint64)
        kept = [self._cache.get((layout.folder, number)) for number in numbers]

        def paste(number: int, stored: Any, chunk: Chunk | None) -> bool:
            covered = layout.chunks[number]
            # The part of `values` that lies in this chunk, and where in the chunk it starts.
            origin = np.subtract(covered.start, box.start)
            low = np.maximum(-(-origin // every), 0)
            high = np.minimum(-(-(origin + covered.shape) // every), shape)
            first = (low * every - origin).astype(np.int64)
            if not layout.is_png:
                from neuroloom.store import label_decoding

                block, steps = layout.label_block, np.array(every)
                words = label_decoding.inflated(stored.value, covered.shape, block)
                return words is not None and label_decoding.paste(
                    words, covered.shape, block, first, steps, values, low, high
                )
            if not (chunk := self._pixels(number, stored, chunk)):
                return False
            sampled = chunk.voxels[*map(slice, first, covered.shape, every)]
            values[*map(slice, low, high)] = sampled[*map(slice, high - low)]
            return True

        wait = self._for_each(numbers, kept, paste)
        return lambda: values if wait() else None

    def labels_at(self, voxels: NDArray[np.integer]) -> IdArray | None:
        """Returns the labels at (n, 3) z, y, x. It too declines a read of few chunks."""
        layout, labels = self._layout, np.empty(len(voxels), np.uint64)
        chunks, voxels = layout.chunks, voxels.astype(np.int64)
        if layout.is_png or not inside(chunks.box, voxels).all():
            return None
        places = (voxels - chunks.box.start) // chunks.block
        numbers = np.ravel_multi_index(tuple(places.T), chunks.counts)
        order = np.argsort(numbers, kind="stable")
        distinct, starts = np.unique(numbers[order], return_index=True)
        if not is_worthwhile(len(distinct)):
            return None
        rows_in = dict(zip(distinct.tolist(), np.split(order, starts[1:]), strict=True))

        def look_up(number: int, stored: Any, _: Chunk | None) -> bool:
            from neuroloom.store import label_decoding

            covered, rows = chunks[number], rows_in[number]
            words = label_decoding.inflated(stored.value, covered.shape, layout.label_block)
            own = np.ascontiguousarray(voxels[rows] - covered.start)
            return words is not None and label_decoding.look_up(
                words, covered.shape, layout.label_block, own, labels, rows
            )

        return labels if self._for_each(list(rows_in), [None] * len(rows_in), look_up)() else None

    def _for_each(
        self,
        numbers: Sequence[int],
        kept: Sequence[Chunk | None],
        use: Callable[[int, Any, Chunk | None], bool],
    ) -> Callable[[], bool]:
        """Fetches each chunk unless it is kept and unchanged, and uses it in a thread."""
        import tensorstore as ts

        def when_fetched(number: int, reading: Any, chunk: Chunk | None) -> bool:
            if reading.exception() or reading.result().state == "missing":
                return False
            return use(number, reading.result(), chunk)

        with ts.Batch() as batch:  # joins the requests for neighbouring chunks
            readings = [
                self._shards.read(
                    self._layout.chunk_key(number),
                    if_not_equal=chunk.generation if chunk else None,
                    batch=batch,
                )
                for number, chunk in zip(numbers, kept, strict=True)
            ]
        uses = [
            _decoders.submit(when_fetched, *each)
            for each in zip(numbers, readings, kept, strict=True)
        ]
        return lambda: all(future.result() for future in uses)

    def _pixels(self, number: int, stored: Any, kept: Chunk | None) -> Chunk | None:
        from neuroloom.store.png_decoding import decoded

        if stored.state != "value":  # the shard has not changed
            return kept
        if (voxels := decoded(stored.value, self._layout.chunks[number].shape)) is None:
            return None
        chunk = Chunk(stored.stamp.generation, voxels)
        self._cache.put((self._layout.folder, number), chunk)
        return chunk


def open_reader(
    layout: PrecomputedScale,
    folder: dict[str, Any],
    dtype: np.dtype[Any],
    context: Any,
    cache: ChunkCache,
) -> ChunkReader | None:
    """Returns a reader of the scale, or None if it is stored in another way."""
    import tensorstore as ts

    if not (spec := layout.stored_chunks(folder, dtype)):
        return None
    return ChunkReader(layout, ts.KvStore.open(spec, context=context).result(), cache)
