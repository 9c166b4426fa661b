"""Sparse and dense matrices as operators."""

import copy
from typing import Any

import numpy as np

from .._backends import Backend, Small, Tall, Terms, location
from .._backends.arrays import value_type
from .._backends.threads import users_blas
from .protocol import Operator


class SparseOperator(Operator):
    """A CSR matrix. ``like`` is as in `Backend.matrix`."""

    is_queueable = True

    def __init__(self, backend: Backend, csr: Any, dtype: np.dtype, like: Any = None) -> None:
        super().__init__(backend)
        self.csr, self.dtype, self.matrix = csr, dtype, backend.matrix(csr, dtype, like)
        self.cost = csr.nnz / max(csr.shape[0], 1)

    def apply(self, X: Tall, out: Tall, alpha: complex = 1, terms: Terms = ()) -> None:
        self.backend.product(self.matrix, X, out, alpha, terms)

    def apply_inner(self, X: Tall, out: Tall, groups: int) -> Small:
        return self.backend.product_inner(self.matrix, X, out, groups)

    def recurrence(self, K: Tall, coefficients: np.ndarray) -> None:
        self.backend.recurrence(self.matrix, K, coefficients)

    def after(self, first: Operator) -> Operator:
        """A diagonal matrix on either side is multiplied into the values, and so costs nothing."""
        if isinstance(first, SparseOperator):
            if first.is_diagonal():
                return self._scaled(first, of_rows=False)
            if self.is_diagonal():
                return first._scaled(self, of_rows=True)
        return super().after(first)

    def in_precision(self, dtype: np.dtype) -> Operator:
        return SparseOperator(self.backend, self.csr, dtype, self.matrix)

    def for_few_steps(self) -> Operator:
        plain = copy.copy(self)
        plain.matrix = self.backend.without_copies(self.matrix)
        return plain

    def is_diagonal(self) -> bool:
        """Whether row i stores just the entry (i, i)."""
        A, n = self.csr, self.csr.shape[0]
        if A.nnz != n:
            return False
        rows = (self.backend.xp if location(A) == "cuda" else np).arange(n)
        return bool(((A.indptr[:n] == rows) & (A.indices[:n] == rows)).all())

    def _scaled(self, diagonal: "SparseOperator", of_rows: bool) -> "SparseOperator":
        """On a GPU both matrices are there already, wherever they came from."""
        backend, nnz, on_gpu = self.backend, self.csr.nnz, self.backend.name == "cuda"
        A, D = (self.matrix, diagonal.matrix) if on_gpu else (self.csr, diagonal.csr)
        if not of_rows:
            factors = D.data[A.indices[:nnz]]
        elif on_gpu:  # CuPy's `repeat` would fetch the counts
            factors = D.data[A.indptr[1:].searchsorted(backend.xp.arange(nnz), "right")]
        else:
            factors = D.data[: A.shape[0]].repeat(np.diff(A.indptr))
        dtype = value_type(np.promote_types(factors.dtype, A.data.dtype), self.dtype)
        values = factors.astype(dtype, copy=False)
        values *= A.data[:nnz]
        scaled = backend.sparse.csr_matrix((values, A.indices[:nnz], A.indptr), shape=A.shape)
        return SparseOperator(backend, scaled, self.dtype)


class DenseOperator(Operator):
    def __init__(self, backend: Backend, array: Any, dtype: np.dtype) -> None:
        super().__init__(backend)
        self.array = backend.xp.asarray(array, dtype=value_type(array.dtype, dtype))
        self.cost = array.shape[1]

    def apply(self, X: Tall, out: Tall, alpha: complex = 1, terms: Terms = ()) -> None:
        with users_blas:  # a real matrix sees a complex block as twice as many real columns
            product = self.array @ X.view(self.array.dtype)
        self.backend.add(out, [(alpha, self.backend.asarray(product).view(X.dtype)), *terms])
