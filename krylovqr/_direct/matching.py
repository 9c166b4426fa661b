"""Finds large entries to pivot on, and scales under which no entry is much larger than they are."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .compiled import Node, adjacency, graph_kernels

#: A diagonal entry counts 2⁶ times, since each row that leaves the diagonal adds to the fill.
DIAGONAL_BONUS = 6
#: Keeps a scale, and its product with another, finite.
LARGEST_EXPONENT = 1000


class Matching(NamedTuple):
    #: The column of each row, or −1 if the pattern is singular and leaves it none.
    columns: np.ndarray
    #: Powers of two, under which entries are at most about 1, and the matched ones are near it.
    row_scales: np.ndarray
    column_scales: np.ndarray

    @property
    def is_complete(self) -> bool:
        return bool(self.columns.min(initial=0) >= 0)

    def pairs(self) -> np.ndarray:
        """Rows (i, j) for the pivots of order 2 that the matching suggests, else (i, −1)."""
        nodes, partners = np.arange(len(self.columns), dtype=Node), np.full_like(self.columns, -1)
        graph_kernels().pair_up(self.columns, partners)
        return np.column_stack([nodes, partners])[(partners < 0) | (partners > nodes)]


def heaviest_matching(A: csr_array, symmetric: bool = False) -> Matching:
    """That with the largest product. A ``symmetric`` A gets equal scales for rows and columns."""
    kernels, n = graph_kernels(), A.shape[0]
    values = np.ascontiguousarray(abs(A.data) if A.dtype.kind == "c" else A.data, float)
    steps = kernels.STEPS_TO_AN_OCTAVE
    u, v = np.empty(n, np.int64), (steps * np.log2(_natural_sizes(A))).astype(np.int64)
    columns = np.empty(n, Node)
    kernels.match(*adjacency(A), values, DIAGONAL_BONUS, u, v, columns)
    if symmetric:
        scales = _powers_of_two(-((u + v) // (2 * steps)))
        return Matching(columns, scales, scales)
    return Matching(columns, _powers_of_two(-(u // steps)), _powers_of_two(-(v // steps)))


def _natural_sizes(A: csr_array) -> np.ndarray:
    """√|aⱼⱼ|; or, for a constraint, its column's size in the units that the others then have.

    Many scales suit one matching, and the search stays near these.
    """
    sizes = np.sqrt(abs(A.diagonal()), dtype=float)
    if not sizes.all():
        units = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 0)
        with np.errstate(over="ignore"):
            sums = csr_array((abs(A.data), A.indices, A.indptr), shape=A.shape).T @ units
        sizes = np.where(sizes > 0, sizes, np.where((sums > 0) & (sums < np.inf), sums, 1))
    return sizes


def _powers_of_two(exponents: np.ndarray) -> np.ndarray:
    biased = exponents.clip(-LARGEST_EXPONENT, LARGEST_EXPONENT).astype(np.int64) + 1023
    return (biased << 52).view(float)
