"""The compiled graph loops, against SciPy's and Python's."""

import heapq

import numpy as np
import pytest
from scipy.sparse import csgraph

from neuroloom.neurons import teasar, trees


@pytest.mark.parametrize("seed", range(20))
def test_components_and_preorder_are_scipys(seed):
    random = np.random.default_rng(seed)
    count = int(random.integers(1, 60))
    edges, merit = random.integers(count, size=(random.integers(80), 2)), random.random(count)
    graph = trees.graph_of(count, edges)
    parts = csgraph.connected_components(graph, directed=False)[1]
    assert np.array_equal(trees.parts_of(count, edges), parts)
    walks = [
        csgraph.depth_first_order(graph, root, False) for root in trees.best_of_each(parts, merit)
    ]
    order, parents = trees.preorder(edges, merit)
    assert np.array_equal(order, np.concatenate([nodes for nodes, _ in walks]))
    before = np.concatenate([before[nodes] for nodes, before in walks]).clip(-1)
    assert np.array_equal(np.append(order, -1)[parents], before)


def test_an_edge_to_no_node_is_refused():
    with pytest.raises(ValueError, match="none of the 3 nodes"):
        trees.parts_of(3, [[0, 3]])


def test_the_heap_gives_the_least_key_first():
    random, heap, plain = np.random.default_rng(0), np.full(505, teasar._NO_KEY), []
    for key in random.permutation(500):
        teasar._push(heap, len(plain), key)
        heapq.heappush(plain, key)
        while plain and random.random() < 0.4:
            assert heap[0] == heapq.heappop(plain)
            teasar._pop(heap, len(plain))
