"""Shrinks a graph before it is ordered: twins become one node, and dense rows are set aside."""

import math
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from .compiled import Node, adjacency, graph_kernels
from .tree import Tree, elimination_tree

#: A `Region` of ``kernels/graphs/region.hpp``: a graph of ``size`` nodes and ``edges`` entries
#: that stands for ``weight`` unknowns, and borders on ``halo`` more.
Region = Any

#: A dense row has this many times the entries of the mean row, which no row of a mesh has. Each
#: pivot beside it would have to walk through it.
DENSE = 10
#: Empty rows can bring the mean down to nothing, but do not make the others long.
LEAST_MEAN = 4
#: Consecutive unknowns that share this much of their neighbourhoods count as twins. Neighbours in
#: a 27-point stencil share 2/3.
LIKENESS = 0.75
#: The most unknowns that are joined on that evidence: those at a node of a shell.
LONGEST_RUN = 6


def longest_sparse_row(starts: np.ndarray) -> int:
    """The entries above which a row is dense, and is eliminated last.

    It must also stand out from all but 3·√n rows, so that the dense ones fill O(n) entries among
    themselves, or else have 10·√n entries (Amestoy, Davis and Duff, 2004).
    """
    n, lengths = len(starts) - 1, starts[1:] - starts[:-1]
    longest = int(DENSE * max(starts[-1] / max(n, 1), LEAST_MEAN))
    long_rows, few = lengths[lengths > longest // 2], int(3 * math.sqrt(n))
    if len(long_rows) <= few:
        return longest
    usual = int(np.partition(long_rows, -few - 1)[-few - 1])
    return max(longest, min(2 * usual, int(10 * math.sqrt(n))))


class Compressed:
    """``region`` has a node for each set of twins, and none for the dense rows."""

    def __init__(self, graph: csr_array) -> None:
        self.graph, (starts, columns) = graph, adjacency(graph)
        self.n, longest = len(starts) - 1, longest_sparse_row(starts)
        self._sets = graph_kernels().Compressed(starts, columns, longest, LIKENESS, LONGEST_RUN)
        self.region: Region = self._sets.region

    def expanded(self, order: np.ndarray) -> np.ndarray:
        """The unknowns, set by set in the region's ``order``, and then the dense rows."""
        unknowns = np.empty(self.n, Node)
        self._sets.expand(order, unknowns)
        return unknowns

    def tree(self, order: np.ndarray, *parents_and_counts: np.ndarray) -> Tree:
        """That of the unknowns, for an order of the region, whose own tree may be known.

        Unknowns that are only nearly twins count as if they had each other's entries, and a few
        dense rows as if they were full. So the counts may be slightly too large.
        """
        sets = self._sets
        if sets.dense_rows * self.n > self.region.edges:
            return elimination_tree(self.graph, self.expanded(order))
        if not parents_and_counts:
            order, parents_and_counts = order.copy(), (np.empty_like(order), np.empty_like(order))
            graph_kernels().elimination_tree(
                sets.starts, sets.columns, sets.weights, order, *parents_and_counts
            )
        unknowns, parents, counts = np.empty((3, self.n), Node)
        sums = sets.expand_tree(order, *parents_and_counts, unknowns, parents, counts)
        return Tree(unknowns, parents, counts, *sums)
