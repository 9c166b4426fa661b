"""Roughly what a factorization would cost, from two breadth-first searches and no ordering.

When a search from a far node has passed V of n nodes, its front of S(V) nodes separates those from
the rest. Nested dissection has about n/V separators of that size, for V = n/2, n/4, …, and each is
a dense block. So L has O(Σ (n/V)·S²) entries, and takes O(Σ (n/V)·S³) flops. The growth of S tells
a bar from a plate from a cube. This needs no compiled kernels.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import block_array, csr_array
from scipy.sparse.csgraph import breadth_first_order

from .compression import longest_sparse_row

#: The constants in the two sums, fitted to meshes in two and three dimensions.
ENTRIES, FLOPS = 0.45, 0.75
#: The sums are smoothed over so many values of V for each halving.
SAMPLES = 4
#: Entries in a row. With more, the fronts bulge ever further from the best separators.
WIDE_STENCIL = 15
#: How many connected components are searched. The last of them stands for the others.
COMPONENTS = 4
#: On graphs without small separators, minimum degree beats the sums by up to this factor.
EXPANDER_GAIN = 30


class Fill(NamedTuple):
    """Those of a Cholesky factor, as in `Tree`. An LU factorization has twice as many."""

    entries: float
    flops: float


def estimated_fill(A: csr_array, is_symmetric: bool = False) -> Fill:
    """For a square canonical CSR matrix. It is cheaper if its pattern is known to be symmetric.

    On a mesh the flops are mostly within a factor of 5. On a network they may be far too many.
    """
    n = A.shape[0]
    graph, copies = (A, 1) if is_symmetric else _symmetric_graph(A)
    graph, dense = _without_dense_rows(graph)
    entries, flops = _of_components(graph)
    dense //= copies
    entries = max(entries / copies**2 + dense**2 / 2, (A.nnz + n) / 2)
    flops = max(flops / copies**3 + dense**3 / 3, entries**2 / max(n, 1))  # Σ c² ≥ (Σ c)²/n
    return Fill(float(min(entries, n * (n + 1) / 2)), float(min(flops, n * (n + 1) ** 2 / 3)))


def _symmetric_graph(A: csr_array) -> tuple[csr_array, int]:
    """And how many nodes it has for each unknown."""
    pattern = _filled(A, True)
    transpose = pattern.T.tocsr()
    if np.array_equal(A.indptr, transpose.indptr) and np.array_equal(A.indices, transpose.indices):
        return A, 1
    if 2 * np.count_nonzero(pattern.diagonal()) >= A.shape[0]:
        return pattern + transpose, 1
    # The rows will be matched to other columns. This graph does not depend on their order.
    return block_array([[None, pattern], [transpose, None]], format="csr"), 2


def _filled(A: csr_array, value: float) -> csr_array:
    """The pattern of A, whose values take no memory."""
    return csr_array((np.broadcast_to(value, A.indices.shape), A.indices, A.indptr), shape=A.shape)


def _without_dense_rows(graph: csr_array) -> tuple[csr_array, int]:
    """And their number. They would make all nodes seem near, and are eliminated last."""
    is_sparse = np.diff(graph.indptr) <= longest_sparse_row(graph.indptr)
    if not is_sparse.all():
        graph = _filled(graph, True)[is_sparse][:, is_sparse]
    return _filled(graph, 1.0), len(is_sparse) - graph.shape[0]


def _of_components(graph: csr_array) -> np.ndarray:
    """Components are drawn in proportion to their entries."""
    degrees = np.diff(graph.indptr)
    unseen = np.where(degrees > 1, degrees, 0)
    total = np.zeros(2)
    for k in range(1, COMPONENTS + 1):
        if not unseen.any():
            break
        ends = unseen.cumsum(dtype=np.int64)
        start = np.searchsorted(ends, ends[-1] // 2, side="right")
        nodes = breadth_first_order(graph, start, return_predecessors=False)
        if len(nodes) == len(degrees):
            return _of_component(graph, nodes[-1], graph.nnz)
        entries = int(degrees[nodes].sum())
        total += _of_component(graph, nodes[-1], entries) * (
            ends[-1] / entries if k == COMPONENTS else 1
        )
        unseen[nodes] = 0
    return total


def _of_component(graph: csr_array, far_node: int, entries: int) -> np.ndarray:
    order, parents = breadth_first_order(graph, far_node)
    n = len(order)
    if n < 2:
        return np.zeros(2)
    places = np.full(graph.shape[0], n, order.dtype)
    places[order] = np.arange(n, dtype=order.dtype)
    V = (n / 2 ** np.arange(1, np.log2(n) + 0.1, 1 / SAMPLES)).astype(order.dtype).clip(1)
    S = 1 + np.searchsorted(places[parents[order[1:]]], V) - V

    separator = _covering_nodes(graph, order[V[0] : V[0] + S[0]], places, V[0])
    S = S * (separator / S[0])
    # Without one node of each independent cycle it is a forest, which one more node halves.
    if entries < 4 * n:
        edges = (entries - np.count_nonzero(graph.diagonal()[order])) // 2
        S = S.clip(max=max(edges - n + 2, 1))
    # A mesh has S³ = O(n·entries) (Miller, Teng, Thurston and Vavasis, 1998).
    S /= np.cbrt(min(1 + S[0] ** 3 / (n * entries), EXPANDER_GAIN))
    S /= np.cbrt(max(entries / n / WIDE_STENCIL, 1))
    count = n / V / SAMPLES
    return np.array([ENTRIES * (count * S**2).sum(), FLOPS * (count * S**3).sum()])


def _covering_nodes(graph: csr_array, front: np.ndarray, places: np.ndarray, passed: int) -> int:
    """The size of a thinner separator, which has one end of each edge from the front backward.

    The front holds whole finite elements, where their faces would do. Each edge gives the end that
    has more such edges.
    """
    ends = graph.indptr[front + 1]
    lengths = ends - graph.indptr[front]
    outer = np.arange(len(front)).repeat(lengths)
    inner = places[graph.indices[np.arange(len(outer)) + (ends - lengths.cumsum())[outer]]]
    outer, inner = outer[inner < passed], inner[inner < passed]
    outer_edges, inner_edges = np.bincount(outer), np.bincount(inner)
    is_outer = outer_edges[outer] > inner_edges[inner]
    mixed = sum(np.count_nonzero(np.bincount(ends)) for ends in (outer[is_outer], inner[~is_outer]))
    return int(min(mixed, len(outer_edges), np.count_nonzero(inner_edges)))
