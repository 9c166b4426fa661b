"""The sizes of A's rows. If they differ much, large rows hide the others in a residual's norm."""

import functools
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from .._backends import Tall, location
from .._backends.arrays import index_type
from .._backends.host_sparse import RowSummary, host_sparse
from .._mpi.matrix import DistributedMatrix
from .._operators import Bindable, SparseOperator, is_matrix_free, is_sparse
from .._space import Space


class Rows:
    """Those of a checked A. Unless their ``norms`` are known, they are measured on first use.

    All processes use them together. An A that does not show its entries has rows of size 1.
    """

    def __init__(self, A: Any, space: Space, dtype: np.dtype, norms: Tall | None = None) -> None:
        self.A, self.space, self.dtype, self.norms = A, space, dtype, norms

    @property
    def spread(self) -> float:
        return self.largest / self.smallest

    @property
    def smallest(self) -> float:
        return self._measured[1]

    @property
    def largest(self) -> float:
        return self._measured[2]

    def scaling(self, power: float) -> SparseOperator:
        """The diagonal matrix of the sizes to the power ±1 or ±½."""
        backend, n = self.space.backend, self.space.n
        values = backend.asarray(self._measured[0])
        values = values if abs(power) == 1 else backend.xp.sqrt(values)
        values = values if power > 0 else 1 / values
        rows = backend.xp.arange(n + 1, dtype=index_type(n))
        diagonal = backend.sparse.csr_matrix((values, rows[:-1], rows), shape=(n, n))
        return SparseOperator(backend, diagonal, self.dtype)

    @functools.cached_property
    def _measured(self) -> tuple[Tall, float, float]:
        """The sizes and their extremes. An empty row counts as one of the largest."""
        sizes = self._norms(self.A) if self.norms is None else self.norms
        if sizes is None:
            return np.ones(self.space.n), 1.0, 1.0
        reductions = self.space.reductions
        bounds = [-float(sizes.min()), float(sizes.max())] if len(sizes) else [-np.inf, 0]
        least, largest = abs(reductions.max(np.array(bounds))).tolist()
        if not 0 < largest < np.inf:
            return np.ones(self.space.n), 1.0, 1.0
        if least == 0:
            sizes = sizes + largest * (sizes == 0)
            least = -reductions.max(np.array([-float(sizes.min()) if len(sizes) else -np.inf]))[0]
        return sizes, float(least), largest

    def _norms(self, A: Any) -> Tall | None:
        if isinstance(A, DistributedMatrix):
            sizes = row_norms(A._halo.diagonal)
            sizes[A._halo.boundary] += _summed_moduli(A._halo.coupling)
            return sizes
        if not is_sparse(A):
            is_hidden = isinstance(A, Bindable) or is_matrix_free(A)
            return None if is_hidden else abs(A).sum(axis=1, dtype=float)
        if location(A) == "cpu":
            return row_norms(A)
        backend, double = self.space.backend, np.dtype(float)
        moduli = type(A)((abs(A.data).astype(double), A.indices, A.indptr), shape=A.shape)
        ones, sizes = (backend.zeros((length, 1), double) for length in A.shape)
        backend.product(backend.matrix(moduli, double), ones + 1, sizes)
        return sizes.reshape(-1)


def row_norms(A: Any, summary: RowSummary | None = None) -> np.ndarray:
    """The 1-norms of the rows of a CSR matrix on the host."""
    if summary is None:
        values = A.data.astype(np.promote_types(A.dtype, float), copy=False)
        summary = host_sparse().summarize(csr_array((values, A.indices, A.indptr), shape=A.shape))
    with np.errstate(all="ignore"):
        norms = summary.moduli * abs(summary.diagonal)
    if not 0 < norms.min(initial=1) <= norms.max(initial=1) < np.inf:
        others = np.flatnonzero(~((norms > 0) & (norms < np.inf)))
        norms[others] = _summed_moduli(A[others])
    return norms


def _summed_moduli(A: Any) -> np.ndarray:
    moduli = abs(A.data.astype(np.promote_types(A.dtype, float)))
    return csr_array((moduli, A.indices, A.indptr), shape=A.shape) @ np.ones(A.shape[1])
