import numpy as np
import pytest
import scipy.sparse as sp

from krylovqr._direct.tree import elimination_tree


def random_graph(rng):
    n = rng.integers(1, 40)
    edges = rng.random((n, n)) < rng.choice([0.01, 0.05, 0.2])
    return edges | edges.T


def filled(edges, order):
    """The pattern of L, by elimination on a dense array."""
    L = edges[np.ix_(order, order)] | np.eye(len(order), dtype=bool)
    for k in range(len(L)):
        L[k:, k:] |= np.outer(L[k:, k], L[k:, k])
    return np.tril(L)


@pytest.mark.parametrize("seed", range(20))
def test_tree_and_counts_are_those_of_dense_elimination(seed):
    rng = np.random.default_rng(seed)
    edges = random_graph(rng)
    order = rng.permutation(len(edges))
    tree = elimination_tree(sp.csr_array(edges), order)
    L = filled(edges, tree.order)
    below = np.tril(L, -1)
    assert np.array_equal(tree.counts, L.sum(axis=0))
    assert np.array_equal(tree.parents, np.where(below.any(axis=0), below.argmax(axis=0), -1))
    assert tree.entries == filled(edges, order).sum()
    for k, parent in enumerate(tree.parents):  # all between k and its parent descend from that
        assert all(0 <= above <= parent for above in tree.parents[k + 1 : max(parent, 0)])


@pytest.mark.parametrize("seed", range(10))
def test_weights_stand_for_repeated_nodes(seed):
    rng = np.random.default_rng(seed)
    edges = random_graph(rng)
    n = len(edges)
    weights = rng.integers(1, 4, n)
    tree = elimination_tree(sp.csr_array(edges), rng.permutation(n), weights)
    counts = filled(edges | np.eye(n, dtype=bool), tree.order.repeat(weights[tree.order])).sum(0)
    assert tree.entries == counts.sum()
    assert tree.flops == pytest.approx((counts**2).sum())
