"""Searches and eliminations in a graph, on the host: the kernels and their twins."""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order

from .arrays import ArrayBackend, index_type
from .cpu import CpuBackend

#: A round of elimination is a pass over the graph, which fewer of its nodes do not pay for.
_WORTH_A_ROUND = 0.001


class Search(NamedTuple):
    """What a breadth-first search found."""

    #: The nodes of the region that it reached, nearest first.
    order: np.ndarray
    #: ``order[: ends[i]]`` holds ``order[: i + 1]`` and their neighbours in the region.
    ends: np.ndarray
    #: How many neighbours these nodes have outside the region.
    boundary: int


class Graph:
    """A symmetric pattern of ones. A region is a boolean array over its nodes."""

    def __init__(self, pattern: csr_array) -> None:
        self.pattern = pattern

    def breadth_first(self, region: np.ndarray, start: int) -> Search:
        nodes = np.flatnonzero(region)
        rows = self.pattern[nodes]
        order, parents = breadth_first_order(rows[:, nodes], int(np.searchsorted(nodes, start)))
        children = np.bincount(parents[order[1:]], minlength=len(nodes))
        boundary = np.count_nonzero(~region[np.unique(rows[order].indices)])
        return Search(nodes[order], 1 + children[order].cumsum(), int(boundary))

    def eliminate(self, limit: int) -> tuple[np.ndarray, "Graph"]:
        """Eliminate nodes of at most ``limit`` neighbours, each time tying those to each other.

        Returns how many each had at its turn, and the graph of the other nodes.
        """
        G, found = self.pattern, [np.zeros(0, int)]
        rng = np.random.default_rng(0)
        while True:  # each round takes candidates of which no two are neighbours
            n = G.shape[0]
            degrees = np.diff(G.indptr) - (G.diagonal() != 0)
            turn, rows = degrees + rng.random(n), np.repeat(np.arange(n), np.diff(G.indptr))
            chosen = degrees <= limit
            chosen[rows[turn[G.indices] < turn[rows]]] = False
            if chosen.sum() <= _WORTH_A_ROUND * n:
                return np.concatenate(found), Graph(G)
            found.append(degrees[chosen])
            ties = G[~chosen][:, chosen]
            G = ones(G[~chosen][:, ~chosen] + ties @ ties.T)


class _CompiledGraph(Graph):
    def __init__(self, pattern: csr_array, kernels: Any) -> None:
        super().__init__(pattern)
        self.kernels, self.arrays = kernels, (pattern.indptr, pattern.indices)

    def breadth_first(self, region: np.ndarray, start: int) -> Search:
        order, ends = np.empty((2, len(region)), self.pattern.indices.dtype)
        found, boundary = self.kernels.breadth_first(
            *self.arrays, region.view(np.uint8), start, order, ends
        )
        return Search(order[:found], ends[:found], boundary)

    def eliminate(self, limit: int) -> tuple[np.ndarray, Graph]:
        degrees = np.full(self.pattern.shape[0], -1, np.int8)
        starts, columns = self.kernels.eliminate(*self.arrays, limit, degrees)
        left = degrees < 0
        starts = np.frombuffer(starts, np.int64)[np.append(left, True)]
        index = index_type(int(starts[-1]), len(left))
        columns = (left.cumsum(dtype=index) - 1)[np.frombuffer(columns, self.pattern.indices.dtype)]
        arrays = np.ones(len(columns), np.float32), columns, starts.astype(index)
        rest = csr_array(arrays, shape=(len(starts) - 1,) * 2)
        return degrees[~left], _CompiledGraph(rest, self.kernels)


def graph(pattern: csr_array, host: ArrayBackend) -> Graph:
    return _CompiledGraph(pattern, host.kernels) if isinstance(host, CpuBackend) else Graph(pattern)


def ones(A: csr_array) -> csr_array:
    """The pattern of A, sharing its indices."""
    return csr_array((np.ones(A.nnz, np.float32), A.indices[: A.nnz], A.indptr), shape=A.shape)
