"""Whatever a user passes as A or M, as something that maps one block into another."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ._backends import Backend, Small, Tall, Terms, location
from ._backends.arrays import recurrence_step, value_type
from ._backends.threads import users_blas
from ._reductions import Reductions


class Operator(ABC):
    """A linear map on the blocks of one backend and dtype, for one thread's use.

    krylovqr's own matrices and preconditioners supply theirs through a method
    ``_bind(backend, dtype, reductions)``.
    """

    #: Multiply-adds per row and column; infinite when unknown, and so presumed dear.
    cost: float = math.inf
    #: Whether, as a preconditioner, it is known to leave a solver few steps.
    strong = False

    def __init__(self, backend: Backend) -> None:
        self.backend = backend

    @property
    def dear(self) -> bool:
        """Whether applying it costs more than a step's share of the orthogonalization."""
        return self.strong or self.cost > 60

    @abstractmethod
    def apply(self, X: Tall, out: Tall, alpha: complex = 1, terms: Terms = ()) -> None:
        """out = α·A·X + Σ c·Y. X is left as it is; ``out`` may be a Y, but not X."""

    def apply_inner(self, X: Tall, out: Tall, groups: int) -> Small:
        """out = A·X for a Hermitian A, returning this process's part of Xᴴ·out."""
        self.apply(X, out)
        return self.backend.inner(X, out, groups)

    def recurrence(self, K: Tall, coefficients: np.ndarray) -> None:
        """Fill K[1:] from K[0], as `Backend.recurrence` does."""
        for j, row in enumerate(coefficients):
            self.apply(K[j], K[j + 1], *recurrence_step(K, j, row))

    def after(self, first: "Operator") -> "Operator":
        """The map X ↦ self(first(X))."""
        return Composition(self, first)

    def in_precision(self, dtype: np.dtype) -> "Operator | None":
        """The same map on blocks of another precision, if it can be had."""
        return None


class SparseOperator(Operator):
    """A CSR matrix."""

    def __init__(self, backend: Backend, csr: Any, dtype: np.dtype) -> None:
        super().__init__(backend)
        self.csr, self.dtype, self.matrix = csr, dtype, backend.matrix(csr, dtype)
        self.cost = csr.nnz / max(csr.shape[0], 1)

    def apply(self, X: Tall, out: Tall, alpha: complex = 1, terms: Terms = ()) -> None:
        self.backend.product(self.matrix, X, out, alpha, terms)

    def apply_inner(self, X: Tall, out: Tall, groups: int) -> Small:
        return self.backend.product_inner(self.matrix, X, out, groups)

    def recurrence(self, K: Tall, coefficients: np.ndarray) -> None:
        self.backend.recurrence(self.matrix, K, coefficients)

    def after(self, first: Operator) -> Operator:
        """A diagonal matrix on either side is multiplied into the values, and so costs nothing."""
        if isinstance(first, SparseOperator) and location(first.csr) == location(self.csr):
            if first.is_diagonal():
                return self._scaled(first.csr.data[self.csr.indices[: self.csr.nnz]])
            if self.is_diagonal() and location(self.csr) == "cpu":
                return first._scaled(
                    self.csr.data[: self.csr.nnz].repeat(np.diff(first.csr.indptr))
                )
        return super().after(first)

    def in_precision(self, dtype: np.dtype) -> Operator:
        return SparseOperator(self.backend, self.csr, dtype)

    def is_diagonal(self) -> bool:
        """Whether row i stores just the entry (i, i)."""
        A, n = self.csr, self.csr.shape[0]
        if A.nnz != n:
            return False
        rows = (self.backend.xp if location(A) == "cuda" else np).arange(n)
        return bool(((A.indptr[:n] == rows) & (A.indices[:n] == rows)).all())

    def _scaled(self, factors: Any) -> "SparseOperator":
        A, dtype = self.csr, value_type(np.promote_types(factors.dtype, self.csr.dtype), self.dtype)
        values = factors.astype(dtype, copy=False)
        values *= A.data[: A.nnz]
        scaled = type(A)((values, A.indices[: A.nnz], A.indptr), shape=A.shape)
        return SparseOperator(self.backend, scaled, self.dtype)


class DenseOperator(Operator):
    def __init__(self, backend: Backend, array: Any, dtype: np.dtype) -> None:
        super().__init__(backend)
        self.array = backend.xp.asarray(array, dtype=value_type(array.dtype, dtype))
        self.cost = array.shape[1]

    def apply(self, X: Tall, out: Tall, alpha: complex = 1, terms: Terms = ()) -> None:
        with users_blas:  # a real matrix sees a complex block as twice as many real columns
            product = self.array @ X.view(self.array.dtype)
        self.backend.add(out, [(alpha, self.backend.asarray(product).view(X.dtype)), *terms])


class Composition(Operator):
    def __init__(self, second: Operator, first: Operator) -> None:
        super().__init__(second.backend)
        self.second, self.first = second, first
        self.cost, self.strong = second.cost + first.cost, second.strong or first.strong
        self.between: Tall = None

    def apply(self, X: Tall, out: Tall, alpha: complex = 1, terms: Terms = ()) -> None:
        if self.between is None or self.between.shape != X.shape:
            self.between = self.backend.empty(X.shape, X.dtype)
        self.first.apply(X, self.between)
        self.second.apply(self.between, out, alpha, terms)

    def in_precision(self, dtype: np.dtype) -> Operator | None:
        second, first = self.second.in_precision(dtype), self.first.in_precision(dtype)
        return Composition(second, first) if second and first else None


class MatrixFreeOperator(Operator):
    """A user's ``matvec`` or ``matmat``. It gets copies, so it may keep or overwrite them."""

    def __init__(self, backend: Backend, source: Any, name: str, reductions: Reductions) -> None:
        super().__init__(backend)
        self.source, self.name, self.reductions = source, name, reductions
        self.on_host = location(source) == "cpu"
        self.takes_blocks = _has_block_product(source)

    def apply(self, X: Tall, out: Tall, alpha: complex = 1, terms: Terms = ()) -> None:
        with users_blas:
            product = self._product(self.backend.to_host(X) if self.on_host else X)
        self.backend.add(out, [(alpha, product), *terms])

    def _product(self, X: Tall) -> Tall:
        n, k = X.shape
        if self.takes_blocks and (k > 1 or not hasattr(self.source, "matvec")):
            return self._call(self.source.matmat, X)
        product = self.backend.empty((n, k), X.dtype)
        for j in range(k):
            product[:, j] = self._call(self.source.matvec, X[:, j])
        return product

    def _call(self, function: Any, argument: Tall) -> Tall:
        """A rank that fails goes on with zeros, as the others may await it in the next call."""
        try:
            return self._checked(function(argument.copy()), argument)
        except Exception as error:
            self.reductions.fail(error)
            return self.backend.zeros(argument.shape, argument.dtype)

    def _checked(self, result: Any, argument: Tall) -> Tall:
        result = self.backend.asarray(result)
        if result.shape != argument.shape and not (
            result.size == argument.size == len(argument) and result.ndim <= 2
        ):
            raise ValueError(
                f"{self.name} returned shape {result.shape} for an input of shape {argument.shape}"
            )
        if result.dtype.kind == "c" and argument.dtype.kind != "c":
            raise TypeError(f"{self.name} returned complex values: give it a complex dtype")
        return result.astype(argument.dtype, copy=False).reshape(argument.shape)


def _has_block_product(source: Any) -> bool:
    """Whether ``matmat`` is the user's, and not a library's loop over ``(n, 1)`` columns."""
    if hasattr(source, "_CustomLinearOperator__matmat_impl"):
        return source._CustomLinearOperator__matmat_impl is not None
    if not hasattr(source, "_matmat"):
        return hasattr(source, "matmat")
    owner = next(cls for cls in type(source).__mro__ if {"_matmat", "matmat"} & vars(cls).keys())
    if not owner.__module__.startswith(("scipy.", "cupyx.")):
        return True
    parts = [part for part in getattr(source, "args", ()) if hasattr(part, "_matmat")]
    return owner.__name__ != LinearOperator.__name__ and all(map(_has_block_product, parts))


def is_sparse(value: Any) -> bool:
    """Whether ``value`` is a SciPy or CuPy sparse array or matrix."""
    return hasattr(value, "tocsr") and hasattr(value, "nnz")


def is_matrix_free(value: Any) -> bool:
    return hasattr(value, "matvec") or hasattr(value, "matmat")


def bind(
    source: Any, name: str, backend: Backend, dtype: np.dtype, reductions: Reductions
) -> Operator:
    """The `Operator` for a checked argument."""
    if hasattr(source, "_bind"):
        return source._bind(backend, dtype, reductions)
    if is_sparse(source):
        return SparseOperator(backend, source.tocsr(), dtype)
    if is_matrix_free(source):
        return MatrixFreeOperator(backend, source, name, reductions)
    return DenseOperator(backend, source, dtype)
