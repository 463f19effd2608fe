import fastremap
import numpy as np
import pytest

from neuroloom.blockwise.renumbering import renumbered


@pytest.mark.parametrize("count", [1, 5, 4095, 4096, 70_000])
def test_labels_are_numbered_as_fastremap_does(count):
    random = np.random.default_rng(count)
    ids = np.append(random.integers(2**64, size=count, dtype=np.uint64), np.uint64(0))
    labels = random.choice(ids, 90_000).repeat(2).reshape(3, 200, -1)
    numbers, found = renumbered(labels)
    assert np.array_equal(numbers, fastremap.renumber(labels, in_place=False)[0])
    assert np.array_equal(found[numbers], labels)
    assert len(found) == numbers.max() + 1
