"""Operations on host CSR matrices in plain SciPy: the reference for C++ and for GPUs.

Matrices hold double precision and no duplicates, and may be unsorted. One that is square in meaning
may have further columns, for rows that other processes hold. No argument is ever changed.

In a row i, the entry a_ij has the *weight* −Re(a_ij / a_ii): how much row i leans on unknown j.
The *strength* of that connection is its weight times |a_ii|.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from pyamg import amg_core
from pyamg.aggregation import fit_candidates
from scipy.sparse import csr_array

from .. import Backend, host_backend
from ..arrays import Tall, index_type, sketch_entries

WEAKEST_TIE = 0.25  # a row in no core does better with a weak tie than as an aggregate of its own
DEPENDENT = 1e-10  # of its norm: a vector that keeps less after Gram-Schmidt is dropped


class TooManyEntries(Exception):
    """A product has more entries than its limit."""


class RowSummary(NamedTuple):
    """The diagonal, and figures of each row divided by its diagonal entry; 0 if that is 0."""

    diagonal: np.ndarray
    sums: np.ndarray
    moduli: np.ndarray  # Σ |a|
    squares: np.ndarray  # Σ |a|²
    heaviest: np.ndarray  # the largest weight, or 0

    @property
    def positive_sums(self) -> np.ndarray:
        """The sum of the off-diagonal entries that have the diagonal's sign, in a real row."""
        return (self.moduli + self.sums.real) / 2 - 1


class SparseArrays:
    xp: Any = np

    @property
    def backend(self) -> Backend:
        """That of the vectors and blocks that go with these matrices."""
        return host_backend()

    def csr(self, values: Any, columns: Any, starts: Any, shape: tuple[int, int]) -> csr_array:
        return csr_array((values, columns, starts), shape)

    def zeros(self, shape: tuple[int, int], dtype: np.dtype) -> csr_array:
        return csr_array(shape, dtype=dtype)

    def with_values(self, A: csr_array, values: np.ndarray) -> csr_array:
        """They share the indices."""
        return _with_values(A, values)

    def converted(self, values: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """A vector in another precision."""
        return values.astype(dtype, copy=False)

    def to_host(self, A: csr_array) -> csr_array:
        return A

    def canonical(self, A: csr_array, order: np.ndarray | None = None) -> csr_array:
        """A sorted copy without duplicates or zeros; of A[order][:, order], given an order."""
        A = A.copy() if order is None else A[order]
        columns = A.indices if order is None else places_in(order, A.shape[1])[A.indices]
        index = index_type(A.nnz, *A.shape)
        A = csr_array((A.data, columns.astype(index), A.indptr.astype(index)), A.shape)
        A.sum_duplicates()
        A.eliminate_zeros()
        return A

    def take(self, A: csr_array, rows: np.ndarray) -> csr_array:
        return A[rows]

    def take_columns(self, A: csr_array, kept: np.ndarray) -> csr_array:
        """Those that a mask marks."""
        return A[:, kept]

    def rows_of(self, A: csr_array) -> np.ndarray:
        return rows_of(A)

    def diagonal(self, A: csr_array) -> np.ndarray:
        return A.diagonal()

    def row_products(self, A: csr_array, B: csr_array) -> np.ndarray:
        """The diagonal of A·Bᵀ."""
        return A.multiply(B).sum(axis=1)

    def add(self, A: csr_array, B: csr_array) -> csr_array:
        return A + B

    def multiply(self, *factors: csr_array, limit: float = math.inf) -> csr_array:
        """The product of two or three matrices, if it has at most ``limit`` entries."""
        product = factors[0]
        for factor in factors[1:]:
            product = product @ factor
        if product.nnz > limit:
            raise TooManyEntries
        return product

    def transpose(self, A: csr_array) -> csr_array:
        return A.T.tocsr()

    def times(self, A: csr_array, X: np.ndarray) -> np.ndarray:
        """A·X for a vector or block. The backend's product would first rearrange A."""
        return A @ X

    def transpose_times(self, A: csr_array, x: np.ndarray) -> np.ndarray:
        return A.T @ x

    def scale(
        self, A: csr_array, left: np.ndarray, right: np.ndarray, shift: np.ndarray | None = None
    ) -> csr_array:
        """diag(left)·A·diag(right) + diag(shift), which shares A's pattern."""
        rows = rows_of(A)
        values = left[rows] * A.data * right[A.indices]
        if shift is not None:
            values = values + np.where(rows == A.indices, shift[rows], 0)
        return csr_array((values, A.indices, A.indptr), A.shape)

    def breadth_first(self, A: csr_array) -> np.ndarray:
        """The rows in the order of a search from row 0, and on from the first that it missed."""
        n = A.shape[0]
        order, unseen, found, seed = np.empty(n, index_type(n)), np.ones(A.shape[1], bool), 0, 0
        unseen[n:] = False
        while found < n:
            seed += int(unseen[seed:].argmax())
            front = np.array([seed])
            while len(front):
                order[found : found + len(front)], unseen[front] = front, False
                found += len(front)
                reached = A[front].indices
                reached = reached[unseen[reached]]
                front = reached[np.sort(np.unique(reached, return_index=True)[1])]
        return order

    def take_rows(self, X: Tall, rows: Tall, out: Tall) -> None:
        """out = X[rows], for blocks that may differ in precision."""
        out[...] = X[rows]

    def summarize(self, A: csr_array) -> RowSummary:
        diagonal = A.diagonal()
        relative = _with_values(A, A.data * _reciprocal(diagonal)[rows_of(A)])
        ones, heaviest = np.ones(A.shape[1]), np.zeros(A.shape[0])
        np.maximum.at(heaviest, rows_of(A), -relative.data.real)
        moduli, squares = (_with_values(A, abs(relative.data) ** p) @ ones for p in (1, 2))
        return RowSummary(diagonal, relative @ ones, moduli, squares, heaviest)

    def noise(self, n: int, offset: int) -> np.ndarray:
        """Entries ``offset … offset + n`` of one pseudo-random sequence of numbers ±[1, 2)."""
        sizes, signs = sketch_entries(key=1, rows=2**20, nonzeros=1, offset=offset, n=n)
        return (signs * (1 + sizes / 2**20)).ravel()

    def strong_couplings(
        self, A: csr_array, diagonal: np.ndarray, left: np.ndarray, right: np.ndarray
    ) -> csr_array:
        """The matrix of the strengths s_ij for which s_ij ≥ left[i]·right[j] > 0."""
        i = rows_of(A)
        strengths = -(A.data * (abs(diagonal) * _reciprocal(diagonal))[i]).real
        bounds = left[i] * right[A.indices]
        kept = (bounds > 0) & (strengths >= bounds)
        starts = np.append(0, kept.cumsum())[A.indptr]
        return csr_array((strengths[kept], A.indices[kept], starts), A.shape)

    def neighbours_max(self, S: csr_array, x: np.ndarray) -> np.ndarray:
        """The largest x over each row itself and its `strong_couplings`."""
        most = x[: S.shape[0]].copy()
        np.maximum.at(most, rows_of(S), x[S.indices])
        return most

    def join(self, S: csr_array, labels: np.ndarray) -> np.ndarray:
        """Each row's label; for one of −1, that of its strongest coupling to a labelled column."""
        i, j = rows_of(S), S.indices
        able = np.flatnonzero((labels[i] < 0) & (labels[j] >= 0))
        able = able[np.lexsort((-S.data[able], i[able]))]
        joining, first = np.unique(i[able], return_index=True)
        joined = labels[: S.shape[0]].copy()
        joined[joining] = labels[j[able[first]]]
        return joined

    def aggregate(
        self, A: csr_array, diagonal: np.ndarray, scales: np.ndarray, threshold: float
    ) -> tuple[np.ndarray, int]:
        """Each row's aggregate or −1, and their number. Rows whose scale is 0 take no part.

        A coupling is strong from a strength of threshold·scales[i]·scales[j]. Row by row, one whose
        strong neighbours are all free forms a core with them. Each other row then joins the core of
        its strongest coupling, if that reaches `WEAKEST_TIE` of the threshold. A GPU lacks this.
        """
        n = A.shape[0]
        A = A[:, :n]
        strong = self.strong_couplings(A, diagonal, threshold * scales, scales)
        cores, count = _cores(n, rows_of(strong), strong.indices)
        ties = self.strong_couplings(A, diagonal, WEAKEST_TIE * threshold * scales**2, np.ones(n))
        return self.join(ties, cores), count

    def interpolate(
        self,
        A: csr_array,
        rows: RowSummary,
        aggregates: np.ndarray,
        count: int,
        floors: np.ndarray,
        omega: float,
        cutoff: float,
    ) -> csr_array:
        """The real matrix (I − ω·|F|⁻¹·F)·T, where T marks the aggregate of each column of A.

        F has the weights that reach their row's floor, which is not negative, and the row sums of
        A where they are positive. |F| holds the sums of its moduli. Entries below ``cutoff`` times
        their row's largest are shared out among the others. A row of no aggregate is empty.
        """
        n, i = A.shape[0], rows_of(A)
        weights = -(A.data * _reciprocal(rows.diagonal)[i]).real
        weights[weights < floors[i]] = 0
        total, excess = np.bincount(i, weights, n), np.maximum(rows.sums.real, 0)
        own = (2 - omega) * total + (1 - omega) * excess
        i, j = np.append(i, np.arange(n)), aggregates[np.append(A.indices, np.arange(n))]
        used = (aggregates[i] >= 0) & (j >= 0)
        P = csr_array((np.append(omega * weights, own)[used], (i[used], j[used])), (n, count))

        i, largest, whole = rows_of(P), np.zeros(n), P.sum(axis=1)
        np.maximum.at(largest, i, abs(P.data))
        P.data[abs(P.data) < cutoff * largest[i]] = 0
        P.data *= (whole * _reciprocal(P.sum(axis=1) * (2 * total + excess)))[i]
        P.eliminate_zeros()
        return P

    def fit_vectors(self, members: csr_array, B: np.ndarray) -> tuple[csr_array, np.ndarray]:
        """Qᵀ and R with B = Q·R, where Q has orthonormal or zero columns on each aggregate.

        Each row of ``members`` marks an aggregate's nodes. B has several rows for each node.
        """
        Q, R = fit_candidates(self.transpose(members), B, DEPENDENT)
        return self.transpose(self.canonical(csr_array(Q.tocsr()))), R

    def block_traces(self, A: csr_array, size: int, columns: np.ndarray | None = None) -> csr_array:
        """The trace of each block of size × size entries, with column j moved to columns[j]."""
        columns = np.arange(A.shape[1]) if columns is None else columns
        i, j = rows_of(A), columns[A.indices]
        same = i % size == j % size
        shape = A.shape[0] // size, int(columns.max(initial=-1)) // size + 1
        traces = csr_array((A.data[same], (i[same] // size, j[same] // size)), shape)
        traces.eliminate_zeros()
        return traces


def rows_of(A: csr_array) -> np.ndarray:
    """The row of each entry."""
    return np.repeat(np.arange(A.shape[0], dtype=A.indices.dtype), np.diff(A.indptr))


def places_in(order: np.ndarray, length: int) -> np.ndarray:
    """The inverse of a permutation, continued as the identity up to ``length``."""
    places = np.arange(length, dtype=order.dtype)
    places[order] = places[: len(order)].copy()
    return places


def _with_values(A: csr_array, values: np.ndarray) -> csr_array:
    return csr_array((values, A.indices, A.indptr), A.shape)


def _reciprocal(values: np.ndarray) -> np.ndarray:
    return np.divide(1, values, out=np.zeros_like(values), where=values != 0)


def _cores(n: int, i: np.ndarray, j: np.ndarray) -> tuple[np.ndarray, int]:
    """The greedy pass over the couplings i → j. PyAMG finds the roots, which fix the cores."""
    # It would count a row without couplings as taken. So those lean on an extra row 0 that is.
    lone = np.setdiff1d(np.arange(n), i)
    ends = np.r_[0, i + 1, lone + 1], np.r_[n + 1, j + 1, np.zeros_like(lone)]
    graph = csr_array((np.ones(len(ends[0])), ends), (n + 2, n + 2))
    starts, columns = graph.indptr.astype(np.int32), graph.indices.astype(np.int32)
    labels, found = np.empty(n + 2, np.int32), np.empty(n + 2, np.int32)
    roots = found[1 : amg_core.standard_aggregation(n + 2, starts, columns, labels, found)] - 1
    cores = np.full(n, -1, np.int32)
    cores[roots] = np.arange(len(roots))
    from_root = cores[i] >= 0
    cores[j[from_root]] = cores[i[from_root]]
    return cores, len(roots)
