"""Finds large entries to pivot on, and scales under which no entry is much larger than they are."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .compiled import Node, adjacency, graph_kernels

#: A diagonal entry counts 2⁶ times, since each row that leaves the diagonal adds to the fill.
DIAGONAL_BONUS = 6


class Matching(NamedTuple):
    #: The column of each row, or −1 if it has none.
    columns: np.ndarray
    #: Powers of two, under which entries are at most about 1, and the matched ones are near it.
    row_scales: np.ndarray
    column_scales: np.ndarray
    #: That of most of the diagonal.
    sign: int

    @property
    def is_complete(self) -> bool:
        return bool(self.columns.min(initial=0) >= 0)

    @property
    def is_diagonal(self) -> bool:
        return np.array_equal(self.columns, np.arange(len(self.columns), dtype=Node))

    def permutation(self) -> np.ndarray:
        """The columns, with those that are left for the rows that have none."""
        columns, is_free = self.columns.copy(), np.ones(len(self.columns), bool)
        is_free[columns[columns >= 0]] = False
        columns[columns < 0] = np.flatnonzero(is_free)
        return columns

    def pairs(self) -> np.ndarray:
        """Rows (i, j) for the pivots of order 2 that the matching suggests, else (i, −1)."""
        nodes, partners = np.arange(len(self.columns), dtype=Node), np.full_like(self.columns, -1)
        graph_kernels().pair_up(self.columns, partners)
        return np.column_stack([nodes, partners])[(partners < 0) | (partners > nodes)]


def heaviest_matching(
    A: csr_array, symmetric: bool = False, search: bool = True, bonus: int = DIAGONAL_BONUS
) -> Matching:
    """That with the largest product. A ``symmetric`` A gets equal scales for rows and columns.

    Without the ``search`` it is only a greedy start, whose scales bound the entries all the same.
    """
    n, diagonal = A.shape[0], A.diagonal()
    values = (abs(x) if A.dtype.kind == "c" else x for x in (A.data, diagonal))
    found = np.empty(n, Node), np.empty(n), np.empty(n)
    graph_kernels().match(*adjacency(A), *values, bonus, symmetric, search, *found)
    positive, negative = np.count_nonzero(diagonal.real > 0), np.count_nonzero(diagonal.real < 0)
    return Matching(*found, 1 if positive >= negative else -1)
