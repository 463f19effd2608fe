"""The array types that annotations use. A docstring gives an array's shape and axis order."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Mask = NDArray[np.bool_]
FloatArray = NDArray[np.float64]
Float32Array = NDArray[np.float32]
Int32Array = NDArray[np.int32]
IndexArray = NDArray[np.int64]
"""Positions in another array, such as a skeleton's nodes or a table's rows."""
IdArray = NDArray[np.uint64]
"""Ids of supervoxels, segments, cells or synapses."""


def possible_ids(numbers: Iterable[int]) -> IdArray:
    """Returns a user's ids as an array, without the numbers that do not fit in a uint64."""
    return np.array([number for number in numbers if 0 <= number < 2**64], np.uint64)


def distinct(values: NDArray[Any]) -> NDArray[Any]:
    """Returns `np.unique` of integers. NumPy's hash table is far slower than sorting many."""
    ordered = np.sort(values, axis=None)
    return ordered[np.r_[True, ordered[1:] != ordered[:-1]][: len(ordered)]]
