"""Shrinks a graph before it is ordered: twins become one node, and dense rows are set aside."""

import math
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from .compiled import Node, adjacency, graph_kernels

#: A `Region` of ``kernels/graphs/region.hpp``: a graph of ``size`` nodes and ``edges`` entries
#: that stands for ``weight`` unknowns, and borders on ``halo`` more.
Region = Any

#: A dense row has this many times √n entries (Amestoy, Davis and Duff, 2004), and as many times
#: those of the mean row. Each pivot beside it would have to walk through it.
DENSE = 10
#: Consecutive unknowns that share this much of their neighbourhoods count as twins. Neighbours in
#: a 27-point stencil share 2/3.
LIKENESS = 0.75
#: The most unknowns that are joined on that evidence: those at a node of a shell.
LONGEST_RUN = 6


def longest_sparse_row(graph: csr_array) -> int:
    n = graph.shape[0]
    return int(DENSE * max(math.sqrt(n), graph.nnz / max(n, 1)))


class Compressed:
    """``region`` has a node for each set of twins, and none for the dense rows."""

    def __init__(self, graph: csr_array) -> None:
        kernels, arrays = graph_kernels(), adjacency(graph)
        sets = np.empty(graph.shape[0], Node)
        kernels.find_twins(*arrays, longest_sparse_row(graph), LIKENESS, LONGEST_RUN, sets)
        by_set = np.argsort(sets, kind="stable").astype(Node)
        dense, self._members = np.split(by_set, [np.count_nonzero(sets < 0)])
        self._dense = dense[
            np.argsort(graph.indptr[dense + 1] - graph.indptr[dense], kind="stable")
        ]
        self._sets = sets
        self.region: Region = kernels.merge_twins(*arrays, sets, self._members)

    def expanded(self, order: np.ndarray) -> np.ndarray:
        """The unknowns, set by set in the region's ``order``, and then the dense rows."""
        if len(order) < len(self._members):
            weights = np.bincount(self._sets[self._members])
            shifts = weights.cumsum()[order] - weights[order].cumsum()
            order = np.arange(len(self._members)) + shifts.repeat(weights[order])
        return np.concatenate([self._members[order], self._dense])
