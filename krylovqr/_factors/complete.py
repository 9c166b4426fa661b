"""The numeric stage of a complete factorization, for a caller that checks and refines."""

from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias

import numpy as np
from scipy.sparse.linalg import splu

from .._backends import Backend
from .._backends.threads import serial_blas
from .._backends.triangles import Triangles
from .._direct import Supernodal
from .._matrix import Matrix
from .._operators import LinearMap, Operator
from .._space.reductions import Reductions
from .factors import Factors
from .singular import dependent_rows, require_full_pattern
from .spread import for_all_ranks, gathered
from .superlu import MOST_ENTRIES, Arranged, superlu_bytes
from .symbolic import FACTORS_SHARE, analysis, follow_matching
from .triangular import triangle

#: From the fastest to the safest: pivots within the fronts of an order that minds only the fill;
#: the same in an order that keeps the heaviest matching on the diagonal; and SuperLU's.
Pivoting: TypeAlias = Literal["static", "matched", "partial"]

#: On a mesh, an order that allows for any pivots leaves at least so many times the fill of ours.
PIVOTING_FILL = 2
#: SuperLU then does as Cholesky would.
_DIAGONAL_PIVOTS: dict[str, Any] = {
    "permc_spec": "MMD_AT_PLUS_A",
    "diag_pivot_thresh": 0,
    "options": {"SymmetricMode": True},
}
_ITERATE = "krylovqr.solve picks an iterative method that fits"


@dataclass(frozen=True)
class Factorization(LinearMap):
    """A⁻¹, or nearly. All ranks see the same traits."""

    inverse: LinearMap
    #: Whether pivots were too small and were moved, so that this inverts a matrix near A.
    is_perturbed: bool = False
    #: Whether the pivots show that A is Hermitian and definite, of either sign.
    is_definite: bool = False
    is_single: bool = False

    @property
    def shape(self) -> tuple[int, int]:
        return self.inverse.shape

    @property
    def comm(self) -> Any:
        return self.inverse.comm

    def bind(self, backend: Backend, dtype: np.dtype, reductions: Reductions) -> Operator:
        return self.inverse.bind(backend, dtype, reductions)

    def adjoint(self) -> "Factorization":
        return replace(self, inverse=self.inverse.adjoint())


def factor(A: Matrix, pivoting: Pivoting = "static", single: bool = False) -> Factorization:
    """Makes no trial solve, and refuses no matrix for its condition number.

    Raises `MemoryError` before it starts. Raises `SingularMatrixError` if it comes to see that A's
    pattern is singular, or if SuperLU meets a zero pivot.
    """
    with A.reductions.together():
        if pivoting == "matched":
            follow_matching(A)
        whole = whole_matrix(A)
        factors = host_factors(whole, pivoting, single)
        if isinstance(factors, Supernodal):
            traits = factors.perturbed > 0, factors.is_definite, single
        else:
            traits = False, _are_definite(factors) and whole.may_be_definite, False
        inverse = for_all_ranks(A, Factors(factors, complete=True))
        return Factorization(inverse, *A.reductions.gather(traits)[0])


def whole_matrix(A: Matrix) -> Matrix:
    """A, analyzed and on one process."""
    if analysis(A).peak_bytes == np.inf:
        raise MemoryError(
            f"lu gathers A on rank 0, where that would take at least "
            f"{superlu_bytes(A.entries, A.dtype) / 1e9:.3g} GB, but its machine has "
            f"{analysis(A).memory / 1e9:.3g} GB. {_ITERATE}"
        )
    return gathered(A)


def host_factors(A: Matrix, pivoting: Pivoting, single: bool = False) -> Supernodal | Triangles:
    """For a matrix on one process."""
    if pivoting == "matched":
        follow_matching(A)
    plan = analysis(A)
    if isinstance(plan.stage, np.ndarray):
        _require_room(A, plan.entries, plan.peak_bytes)
        return triangle(A.csr, plan.stage)
    if plan.stage is not None and pivoting != "partial":
        if plan.stage.follows_matching and not plan.stage.matching.is_complete:
            require_full_pattern(A.csr)
        _require_room(A, plan.entries, plan.stage.peak_bytes(True) if single else plan.peak_bytes)
        return plan.stage.factor(single)
    require_full_pattern(A.csr)
    entries = plan.solve_entries * (PIVOTING_FILL if plan.stage else 1)
    _require_room(A, entries, superlu_bytes(entries, A.dtype))
    if entries > MOST_ENTRIES:
        raise MemoryError(
            f"lu's factors of A would hold about {entries:.2g} entries, but SuperLU, which would "
            f"find them, holds at most {MOST_ENTRIES:.2g}. {_ITERATE}"
        )
    with serial_blas:  # SuperLU's calls are too small for threads
        scaled = Arranged.equilibrated(A.csr)
        if pivoting == "static" and A.may_be_definite:
            triangles = scaled.factor_columns(splu, **_DIAGONAL_PIVOTS)
            if triangles and _are_definite(triangles):
                return triangles
        triangles = scaled.factor_columns(splu)
    if triangles is None:
        raise dependent_rows()
    return triangles


def _are_definite(factors: Triangles) -> bool:
    """By Sylvester's law: of a Hermitian matrix, if all pivots are diagonal and of one sign."""
    pivots = (factors.L.diagonal() * factors.U.diagonal()).real
    is_diagonal = factors.rows > 0 and np.array_equal(factors.P.order, factors.Q.order)
    return bool(is_diagonal and ((pivots > 0).all() or (pivots < 0).all()))


def _require_room(A: Matrix, entries: float, size: float) -> None:
    memory = analysis(A).memory
    if A.rows and size > FACTORS_SHARE * memory:  # only rank 0 has rows
        raise MemoryError(
            f"lu's factors of A, which has {A.rows:,} rows, would hold {entries:.2g} entries and "
            f"take {size / 1e9:.3g} GB, but may take only {FACTORS_SHARE:.0%} of this process's "
            f"{memory / 1e9:.3g} GB. {_ITERATE}"
        )
