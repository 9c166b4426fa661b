"""SuperLU's incomplete factorization, through SciPy."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import structural_rank
from scipy.sparse.linalg import LinearOperator, spilu

from ..._backends import Backend, Tall, Terms
from ..._operators import Operator
from ..._space.reductions import Reductions
from .._input import MatrixInput
from .._interface import Setup, linear_operator


def ilu(
    A: Any, *, drop_tol: float = 1e-4, fill_factor: float = 10, **options: Any
) -> LinearOperator:
    """An incomplete LU factorization with pivoting, for hard unsymmetric systems and GMRES.

    It is unsymmetric even when A is symmetric, so CG refuses it. The triangular solves run on one
    core of the host, wherever the blocks live.

    Parameters
    ----------
    A : sparse matrix, dense array or DistributedMatrix
        Square, on the host or a GPU. Each rank factors its diagonal block of a distributed matrix.
    drop_tol : float
        Entries of the factors below this relative size are dropped; 0 keeps them all.
    fill_factor : float
        The factors hold at most about this many times the entries of A.
    **options
        Further keywords of `scipy.sparse.linalg.spilu`.

    Returns
    -------
    LinearOperator
        SciPy's, or CuPy's if A is on a GPU.

    Raises
    ------
    numpy.linalg.LinAlgError
        If a factor is singular.

    Examples
    --------
    >>> from krylovqr.preconditioners import ilu
    >>> ilu([[0.0, 2.0], [4.0, 1.0]]) @ [2.0, 5.0]
    array([1., 1.])
    """
    source = MatrixInput(A)
    with source.reductions.together():
        if not 0 <= drop_tol <= 1:
            raise ValueError(f"drop_tol must lie between 0 and 1, not {drop_tol}")
        if not 1 <= fill_factor < np.inf:
            raise ValueError(f"fill_factor must be finite and at least 1, not {fill_factor}")
        block = source.entries("ilu")
        factors = _factor(block, drop_tol=drop_tol, fill_factor=fill_factor, **options)
    return linear_operator(Factors(factors, block.dtype), source)


def _factor(A: csr_array, **options: Any) -> Any:
    if not A.diagonal().all() and structural_rank(A) < A.shape[0]:
        raise np.linalg.LinAlgError(
            "ilu cannot factor A, which is singular whatever its nonzero values (it may have an "
            "empty row or column). Remove the redundant unknowns, or use GMRES with no M"
        )
    singular = np.linalg.LinAlgError(
        "the incomplete factors of A are singular. Lower drop_tol and raise fill_factor; if A "
        "itself is singular, use amg, chebyshev or jacobi"
    )
    try:
        factors = spilu(A.tocsc(), **options)
    except RuntimeError as error:
        if "singular" not in str(error):
            raise
        raise singular from error
    if not np.isfinite(factors.solve(abs(A).sum(axis=1).astype(A.dtype))).all():
        raise singular
    return factors


@dataclass(frozen=True)
class Factors(Setup):
    lu: Any
    dtype: np.dtype
    transpose: Literal["N", "H"] = "N"

    not_for_cg = (
        "ilu is unsymmetric, and CG needs a Hermitian positive definite M. Use GMRES with it, or "
        "amg, chebyshev or jacobi with CG"
    )

    def bind(self, backend: Backend, dtype: np.dtype, reductions: Reductions) -> Operator:
        return _Substitution(backend, self)

    def adjoint(self) -> "Factors":
        return replace(self, transpose="H" if self.transpose == "N" else "N")

    def solve(self, B: np.ndarray) -> np.ndarray:
        """(LU)⁻¹B in double precision. Real factors see a complex B as twice as many columns."""
        B = B.astype(np.promote_types(B.dtype, self.dtype), copy=False)
        X = self.lu.solve(B.view(self.dtype), self.transpose)
        return np.ascontiguousarray(X).view(B.dtype)


class _Substitution(Operator):
    def __init__(self, backend: Backend, factors: Factors) -> None:
        super().__init__(backend)
        self.factors = factors
        self.cost = factors.lu.nnz / max(factors.lu.shape[0], 1)

    def apply(self, X: Tall, out: Tall, alpha: complex = 1, terms: Terms = ()) -> None:
        solved = self.factors.solve(self.backend.to_host(X)).astype(X.dtype, copy=False)
        self.backend.add(out, [(alpha, self.backend.asarray(solved)), *terms])
