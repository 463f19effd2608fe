from collections import Counter

import numpy as np
import pytest

from neuroloom.agglomerator.merging import agglomerate
from neuroloom.agglomerator.region_graph import Edges, region_graph
from neuroloom.core.boxes import Box, Grid


def as_counters(edges):
    pairs = list(zip(edges.a.tolist(), edges.b.tolist(), strict=True))
    return [Counter(dict(zip(pairs, values.tolist(), strict=True))) for values in edges[2:]]


@pytest.mark.parametrize("seed", range(5))
def test_the_blocks_edges_add_up_to_every_face_once(seed):
    rng = np.random.default_rng(seed)
    labels = rng.choice(np.array([0, 1, 7, 2**53 + 1, 2**64 - 1], np.uint64), (5, 7, 6))
    affinities = rng.integers(1, 256, (3, *labels.shape), np.uint8)
    padded = np.pad(labels, [(1, 0)] * 3)
    sums, faces = Counter(), Counter()
    for axis, *voxel in np.ndindex(affinities.shape):
        before = np.add(voxel, 1) - np.eye(3, dtype=int)[axis]
        a, b = sorted([int(labels[tuple(voxel)]), int(padded[tuple(before)])])
        if 0 != a != b:
            sums[a, b] += int(affinities[axis, *voxel])
            faces[a, b] += 1
    parts = [
        as_counters(
            region_graph(
                padded[box.grown((0, 0, 0), (1, 1, 1)).slices()],
                affinities[:, *box.slices()].copy(),
            )
        )
        for box in Grid(Box.of_shape(labels.shape), (2, 4, 5))
    ]
    assert [sum(counters, Counter()) for counters in zip(*parts, strict=True)] == [sums, faces]


def naive_regions(nodes, edges, threshold):
    region = list(range(nodes))
    while True:
        sums, faces = Counter(), Counter()
        for a, b, affinity, count in zip(*edges, strict=True):
            if (pair := frozenset((region[a], region[b]))) and len(pair) == 2:
                sums[pair] += affinity
                faces[pair] += count
        best = max(sums, key=lambda pair: sums[pair] / faces[pair], default=None)
        if best is None or sums[best] / faces[best] < 255 * threshold:
            return region
        region = [min(best) if r in best else r for r in region]


@pytest.mark.parametrize("seed", range(20))
def test_merging_equals_the_definition(seed):
    rng = np.random.default_rng(seed)
    a, b = np.argwhere(np.triu(rng.random((40, 40)) < 0.12, 1)).T.astype(np.uint64)
    faces = rng.integers(100, 10_000, len(a))
    edges = Edges(a, b, (faces * rng.uniform(0, 255, len(a))).astype(np.int64), faces)
    result = agglomerate(np.arange(40, dtype=np.uint64), np.ones(40, np.int64), edges, 0.5, 0)
    expected = naive_regions(40, edges, 0.5)
    assert (
        len(set(zip(result.segments, expected, strict=True)))
        == len(set(expected))
        == result.segments.max()
    )
    assert (np.diff(np.bincount(result.segments.astype(int))[1:]) <= 0).all()


def test_a_crumb_joins_its_best_neighbour_and_bridges_nothing():
    a, b = np.array([[1, 2], [2, 3]], np.uint64).T
    edges = Edges(a, b, np.array([20, 60]), np.array([1, 1]))
    result = agglomerate(np.array([1, 2, 3], np.uint64), np.array([900, 5, 500]), edges, 0.5, 100)
    assert result.segments.tolist() == [1, 2, 2]
