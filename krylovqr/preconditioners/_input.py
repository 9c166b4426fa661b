"""Checks what a preconditioner is built from, and brings its entries to the host."""

import functools
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from .._backends import location, on_host
from .._backends.host_sparse import host_sparse
from .._mpi import reductions_for
from .._mpi.matrix import DistributedMatrix
from .._mpi.shard import Shard
from .._operators import is_matrix_free, is_sparse
from .._operators.arguments import checked_operator, working_dtype
from .._space.reductions import Reductions


class MatrixInput:
    """The checked argument A of a preconditioner, as one process sees it."""

    def __init__(self, A: Any, comm: Any = None) -> None:
        self.distributed = isinstance(A, DistributedMatrix)
        self.comm = A.comm if self.distributed else comm
        self.reductions = reductions_for(self.comm)
        with self.reductions.together():
            self.A = A if self.distributed else checked_operator(A, "A")
        self.shape = (A._local_rows,) * 2 if self.distributed else tuple(self.A.shape)
        self.dtype = working_dtype(getattr(self.A, "dtype", None))
        self.location = location(self.A)

    @property
    def has_entries(self) -> bool:
        return self.distributed or not is_matrix_free(self.A)

    def entries(self, method: str) -> csr_array:
        """A copy of A, or of this process's diagonal block."""
        return host_csr(self._block(method))

    def shard(self, method: str, coupled: bool) -> Shard:
        """A with all its couplings, or else this process's diagonal block alone. Not a copy."""
        if not (coupled and self.distributed):
            return Shard.block_diagonal(double_csr(self._block(method)), Reductions())
        shard = self.A._halo.joined(self.reductions)
        return shard.with_values(double_csr(shard.local).data)

    def diagonal(self, method: str) -> np.ndarray:
        """The diagonal, which must have no zeros, in double precision; real if it can be."""
        block = self._block(method)
        diagonal: np.ndarray = np.ravel(block.diagonal()).astype(_double(block.dtype))
        self.refuse_zeros(method, np.flatnonzero(abs(diagonal) < np.finfo(float).tiny))
        return diagonal if diagonal.imag.any() else diagonal.real.copy()

    def refuse_zeros(self, method: str, rows: np.ndarray) -> None:
        """Raise if there are such rows with a zero on the diagonal."""
        if len(rows):
            where = f" on rank {self.reductions.rank}" if self.distributed else ""
            raise np.linalg.LinAlgError(
                f"{method} divides by the diagonal of A, which is zero in {len(rows)} of "
                f"{self.shape[0]} rows{where} (first in row {rows.min()}). Use ilu or lu, which "
                "pivot, with GMRES; or schur, if A is a saddle point with a zero block"
            )

    def _block(self, method: str) -> Any:
        if not self.has_entries:
            raise TypeError(
                f"{method} needs the entries of A, which a {type(self.A).__name__} does not "
                "give. Pass a sparse or dense matrix, or use chebyshev, which needs only products"
            )
        return self._on_host

    @functools.cached_property
    def _on_host(self) -> Any:
        return on_host(self.A._diagonal_block() if self.distributed else self.A)


def double_csr(A: Any) -> csr_array:
    """A on the host and in double precision. It shares A's arrays only if they are sorted.

    SciPy sorts in place, and would move shared indices without the values that were converted.
    """
    A = on_host(A)
    dtype = _double(A.dtype)
    A = A.tocsr() if is_sparse(A) else csr_array(np.asarray(A, dtype))
    double = csr_array((A.data.astype(dtype, copy=False), A.indices, A.indptr), A.shape)
    return double if double.has_canonical_format else host_sparse().tidy(double)


def host_csr(A: Any) -> csr_array:
    """A sorted copy in double precision, with no zeros or duplicates and the narrowest indices."""
    return host_sparse().tidy(double_csr(A))


def scaled(
    A: csr_array, rows: np.ndarray | None = None, columns: np.ndarray | None = None
) -> csr_array:
    """diag(rows)·A·diag(columns), as a copy."""
    values = A.data if rows is None else A.data * np.repeat(rows, np.diff(A.indptr))
    values = values.copy() if columns is None else values * columns[A.indices]
    return csr_array((values, A.indices.copy(), A.indptr.copy()), shape=A.shape)


def _double(dtype: np.dtype) -> type:
    return np.complex128 if dtype.kind == "c" else np.float64
