"""What a complete factorization would cost, from the pattern alone.

Ordering the matrix would tell, but takes as long as hundreds of products. Instead, a nested
dissection by breadth-first levels (George and Liu, 1978) is followed down a few of its branches,
and each stands for those beside it. A separator and the boundary of the region that it cuts make
one dense front of the elimination.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .._backends import host_backend
from .._backends.graphs import Graph, Search, graph, ones
from .pattern import hubs, symmetrized

#: Circuits and networks are mostly nodes of few neighbours, which levels cut badly. These are
#: eliminated first, in stages. No mesh has many of three, and eliminating those adds no edges.
LOW_DEGREES = 3, 6, 12
#: The share of such nodes that makes a stage worth its time.
MANY = 0.1
#: How many branches are followed to their end.
BRANCHES = 2
#: How many connected parts of a region are looked at, for each branch.
PARTS = 2
#: The share of a region that a cut may leave on one side, which bounds the depth.
LARGEST_HALF = 0.75


class Cost(NamedTuple):
    """The entries of L and U together, and the additions and multiplications that find them."""

    entries: float
    flops: float

    def memory(self, dtype: np.dtype) -> float:
        """Bytes at the peak, when SuperLU's factors and our copy of them are both alive."""
        return 2 * self.entries * (np.promote_types(dtype, float).itemsize + 4)


def estimate_cost(A: csr_array) -> Cost:
    """The cost of `lu` on a square CSR matrix on the host, to within a small factor."""
    cost = _of_pattern(symmetrized(A))
    if 2 * np.count_nonzero(A.diagonal()) < A.shape[0] and not hubs(A).any():
        # The rows may be in any order. Whatever the pivots, the factors fit in those of AᵀA.
        cost = min(cost, _of_pattern(ones(csr_array(ones(A).T @ ones(A)))))
    return Cost(float(np.clip(cost.entries, A.nnz, A.shape[0] ** 2)), cost.flops)


def _of_pattern(pattern: csr_array) -> Cost:
    G = graph(pattern, host_backend())
    total = np.zeros(2)
    for limit in LOW_DEGREES:
        if np.count_nonzero(np.diff(G.pattern.indptr) <= limit + 1) <= MANY * G.pattern.shape[0]:
            break
        degrees, G = G.eliminate(limit)
        total += sum(count * _front(1, degree) for degree, count in enumerate(np.bincount(degrees)))
    is_hub = hubs(G.pattern)
    total += _front(is_hub.sum(), 0) + _Dissection(G).cost(np.flatnonzero(~is_hub), BRANCHES)
    return Cost(*total.tolist())


def _front(pivots: float, boundary: float) -> np.ndarray:
    """The entries and flops of so many pivots in a dense matrix with ``boundary`` more rows."""
    size, rest = float(pivots + boundary), float(boundary)
    return np.array([size**2 - rest**2, 2 / 3 * (size**3 - rest**3)])


class _Dissection:
    def __init__(self, G: Graph) -> None:
        self.graph = G
        self.region = np.zeros(G.pattern.shape[0], bool)
        self.rng = np.random.default_rng(0)

    def cost(self, nodes: np.ndarray, branches: int) -> np.ndarray:
        """Of any nodes. Their connected parts are drawn by size; the last stands for the rest."""
        total = np.zeros(2)
        searches: list[Search] = []
        self.region[nodes] = True
        while len(nodes) and len(searches) < PARTS * branches:
            part = self.graph.breadth_first(self.region, nodes[self.rng.integers(len(nodes))]).order
            searches.append(self.graph.breadth_first(self.region, part[-1]))  # from a far end
            self.region[part] = False
            nodes = nodes[self.region[nodes]] if len(part) < len(nodes) else nodes[:0]
        self.region[nodes] = False
        for search in searches:
            weight = 1 + len(nodes) / len(search.order) if search is searches[-1] else 1
            total += weight * self._connected_cost(search, branches)
        return total

    def _connected_cost(self, search: Search, branches: int) -> np.ndarray:
        order, ends, boundary = search
        # The neighbours of order[:cut] separate it from the rest. The best cut parts most pairs.
        cuts = np.arange(1, LARGEST_HALF * len(order), 1 + len(order) // 64).astype(int)
        beyond = len(order) - ends[cuts - 1]
        pairs = cuts * beyond * (beyond <= LARGEST_HALF * len(order))
        if not pairs.any():
            return _front(len(order), boundary)
        cut = cuts[pairs.argmax()]
        near, separator, far = order[:cut], order[cut : ends[cut - 1]], order[ends[cut - 1] :]
        front = _front(len(separator), boundary)
        if branches > 1:
            return front + self.cost(near, branches // 2) + self.cost(far, branches // 2)
        both = len(near) + len(far)
        half = near if self.rng.integers(both) < len(near) else far
        return front + both / len(half) * self.cost(half, 1)
