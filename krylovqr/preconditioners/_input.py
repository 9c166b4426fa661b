"""Checks what a preconditioner is built from, and brings its entries to the host."""

import functools
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from .._backends import location, on_host
from .._backends.arrays import index_type
from .._mpi import reductions_for
from .._mpi.matrix import DistributedMatrix
from .._operators import is_matrix_free, is_sparse
from .._operators.arguments import checked_operator, working_dtype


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

    def diagonal(self, method: str) -> np.ndarray:
        """The diagonal, which must have no zeros, in double precision; real if it can be."""
        block = self._block(method)
        diagonal: np.ndarray = np.ravel(block.diagonal()).astype(_double(block.dtype))
        zeros = np.flatnonzero(abs(diagonal) < np.finfo(float).tiny)
        if len(zeros):
            where = f" on rank {self.reductions.rank}" if self.distributed else ""
            raise np.linalg.LinAlgError(
                f"{method} divides by the diagonal of A, which is zero in {len(zeros)} of "
                f"{len(diagonal)} rows{where} (first in row {zeros[0]}). Use ilu, which pivots, "
                "with GMRES"
            )
        return diagonal if diagonal.imag.any() else diagonal.real.copy()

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


def host_csr(A: Any) -> csr_array:
    """A copy in double precision, with no zeros or duplicates and the narrowest indices."""
    A = on_host(A)
    dtype = _double(A.dtype)
    A = csr_array(A.tocsr() if is_sparse(A) else np.asarray(A, dtype))
    index = index_type(A.nnz, *A.shape)
    A = csr_array((A.data.astype(dtype), A.indices.astype(index), A.indptr.astype(index)), A.shape)
    A.sum_duplicates()
    A.eliminate_zeros()
    return A


def scaled(
    A: csr_array, rows: np.ndarray | None = None, columns: np.ndarray | None = None
) -> csr_array:
    """diag(rows)·A·diag(columns), as a copy."""
    values = A.data if rows is None else A.data * np.repeat(rows, np.diff(A.indptr))
    values = values.copy() if columns is None else values * columns[A.indices]
    return csr_array((values, A.indices.copy(), A.indptr.copy()), shape=A.shape)


def _double(dtype: np.dtype) -> type:
    return np.complex128 if dtype.kind == "c" else np.float64
