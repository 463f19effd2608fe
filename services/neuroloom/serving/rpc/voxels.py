"""Arrays as `Voxels` messages, and back."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from neuroloom.core.errors import InputError

PAGE_BYTES = 2**19
LARGEST_ARRAY_BYTES = 2**25
"""Of an array that a client sends. The labels of 8-bit images are eight times as large."""

_TYPES = (
    *("uint8", "uint16", "uint32", "uint64"),
    *("int8", "int16", "int32", "int64"),
    *("float16", "float32", "float64"),
)


def pieces_of(content: bytes) -> Iterator[bytes]:
    return (content[start : start + PAGE_BYTES] for start in range(0, len(content), PAGE_BYTES))


def parts_of(array: NDArray[Any]) -> Iterator[dict[str, Any]]:
    """The fields of the messages that carry a z, y, x array."""
    content = array.astype(array.dtype.newbyteorder("<"), copy=False).tobytes()
    for piece in pieces_of(content):
        yield {"data_type": array.dtype.name, "size": array.shape[::-1], "content": piece}


def array_from(parts: Sequence[Any]) -> NDArray[Any]:
    dtype, size = np.dtype(parts[0].data_type).newbyteorder("<"), list(parts[0].size)
    content = bytearray().join(part.content for part in parts)
    if len(content) != (needed := math.prod(size) * dtype.itemsize):
        raise InputError(f"The array has {len(content):,} bytes, and its size needs {needed:,}.")
    return np.frombuffer(content, dtype).reshape(size[::-1])


def checked_bytes(data_type: str, size: Sequence[int]) -> int:
    """Checks what a client says of its array, and returns the whole array's number of bytes."""
    if data_type not in _TYPES:
        raise InputError(f"data_type cannot be '{data_type}'. Use one of: {', '.join(_TYPES)}.")
    if len(size) != 3 or not all(size):
        raise InputError(f"size cannot be {list(size)}. Give three numbers above 0, as x, y, z.")
    if (needed := math.prod(size) * np.dtype(data_type).itemsize) > LARGEST_ARRAY_BYTES:
        raise InputError(
            f"The array has {needed:,} bytes, and a server takes {LARGEST_ARRAY_BYTES:,}. Put the "
            "images where the server can read them, and submit a run."
        )
    return needed
