"""The sizes of A's rows. If they differ much, large rows hide the others in a residual's norm."""

from typing import Any, NamedTuple

import numpy as np

from .._backends import Backend, Tall
from .._backends.arrays import index_type
from .._mpi.shard import Shard
from .._operators import SparseOperator
from .._space.reductions import Reductions
from .csr import with_values


class RowSizes(NamedTuple):
    """This process's, and the extremes on all. An empty row counts as one of the largest."""

    sizes: Tall
    smallest: float
    largest: float

    @classmethod
    def of(cls, norms: Tall, reductions: Reductions) -> "RowSizes":
        def extremes(sizes: Tall) -> list[float]:
            bounds = [-float(sizes.min()), float(sizes.max())] if len(sizes) else [-np.inf, 0]
            return abs(reductions.max(np.array(bounds))).tolist()

        smallest, largest = extremes(norms)
        if not 0 < largest < np.inf:
            return cls.equal(len(norms))
        if smallest == 0:
            norms = norms + largest * (norms == 0)
            smallest, _ = extremes(norms)
        return cls(norms, smallest, largest)

    @classmethod
    def equal(cls, n: int) -> "RowSizes":
        return cls(np.broadcast_to(1.0, n), 1.0, 1.0)

    @property
    def spread(self) -> float:
        return self.largest / self.smallest

    def scaling(self, power: float, backend: Backend, dtype: np.dtype) -> SparseOperator:
        """The diagonal matrix of the sizes to the power ±1 or ±½."""
        values, n = backend.asarray(self.sizes), len(self.sizes)
        values = values if abs(power) == 1 else backend.xp.sqrt(values)
        values = values if power > 0 else 1 / values
        rows = backend.xp.arange(n + 1, dtype=index_type(n))
        diagonal = backend.sparse.csr_matrix((values, rows[:-1], rows), shape=(n, n))
        return SparseOperator(backend, diagonal, dtype)


def host_row_norms(A: Shard) -> np.ndarray:
    """The summary has them relative to the diagonal, wherever that is neither zero nor tiny."""
    norms = A.summary.moduli * abs(A.summary.diagonal)
    if not 0 < norms.min(initial=1) <= norms.max(initial=1) < np.inf:
        others = np.flatnonzero(~((norms > 0) & (norms < np.inf)))
        rows = A.local[others]
        norms[others] = with_values(rows, abs(rows.data)) @ np.ones(rows.shape[1])
    return norms


def device_row_norms(A: Any, backend: Backend) -> Tall:
    double = np.dtype(float)
    moduli = type(A)((abs(A.data).astype(double), A.indices, A.indptr), shape=A.shape)
    norms, ones = (backend.zeros((length, 1), double) for length in A.shape)
    backend.product(backend.matrix(moduli, double), ones + 1, norms)
    return norms.reshape(-1)
