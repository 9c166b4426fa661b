"""Symmetric patterns to be ordered."""

import numpy as np
import scipy.sparse as sp
from scipy.spatial import Delaunay


def symmetric(A):
    return sp.csr_array((A + A.T) != 0)


def from_edges(i, j, n):
    return symmetric(sp.coo_array((np.ones(len(i)), (i, j)), shape=(n, n)))


def path(n):
    return sp.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(n, n))


def grid(first, *others):
    return symmetric(sp.kronsum(path(first), grid(*others) * 1.0) if others else path(first))


def tetrahedra(n):
    corners = Delaunay(np.random.default_rng(0).random((n, 3))).simplices
    return from_edges(corners.repeat(4, axis=1).ravel(), np.tile(corners, 4).ravel(), n)


def random_graph(n, edges, rng):
    return from_edges(*rng.integers(n, size=(2, edges)), n)


def shuffled(graph, rng):
    p = rng.permutation(graph.shape[0])
    return graph[p][:, p]


def motley_graph(rng):
    """Components of many kinds, perhaps with twins, dense rows and no diagonal."""
    kinds = [
        lambda: grid(*rng.integers(2, 12, rng.integers(1, 4))),
        lambda: random_graph(n := rng.integers(1, 400), int(n * rng.choice([0.5, 1, 3])), rng),
        lambda: sp.csr_array(np.ones((rng.integers(1, 30),) * 2)),
        lambda: sp.csr_array((rng.integers(1, 300),) * 2),
    ]
    G = sp.block_diag([kinds[k]() * 1.0 for k in rng.integers(4, size=rng.integers(1, 5))])
    G = sp.csr_array(sp.kron(G, np.ones((rng.choice([1, 1, 3]),) * 2)))
    n = G.shape[0]
    for hub in rng.integers(n, size=rng.integers(3)):
        spokes = np.flatnonzero(rng.random(n) < rng.random())
        G = G + from_edges(np.full_like(spokes, hub), spokes, n)
    G = symmetric(sp.triu(G, rng.integers(2)))
    return shuffled(G, rng) if rng.integers(2) else G
