"""The incomplete LU factorization, which is tried out before it is trusted."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import LinearOperator, gmres, spilu

from .._backends.memory import memory_size
from .._backends.threads import serial_blas
from .._backends.triangles import Triangles
from .._matrix import Matrix
from .factors import Factors
from .matching import heaviest_matching
from .ordering import in_symmetric_order, partners, weak_diagonal
from .singular import singular, structural_defect
from .superlu import Arranged, superlu_bytes

#: SciPy's defaults, which the first attempt has.
DROP_TOL, FILL_FACTOR = 1e-4, 10
#: Factors are good if so many steps of GMRES gain so much, a pace that restarts do not spoil.
TRIAL_STEPS, GOOD_RESIDUAL = 30, 1e-5
#: Factors are unstable if they magnify a residual by more, and the trial does not make up for it.
UNSTABLE_GROWTH, USEFUL_RESIDUAL = 100, 1e-2
#: Shares of each row's 1-norm to add to its diagonal. The last makes any matrix dominant.
SHIFTS = 0.01, 0.1, 1

_NOT_FOR_CG = (
    "ilu is unsymmetric, and CG needs a Hermitian positive definite M. Use GMRES with it, or "
    "amg, chebyshev or jacobi with CG"
)


def ilu(
    A: Matrix, drop_tol: float | None = None, fill_factor: float | None = None, **options: Any
) -> Factors:
    """Of this process's diagonal block. With ``options`` for `spilu`, the factors are SciPy's."""
    with A.reductions.together(), serial_blas:
        if defect := structural_defect(A.csr):
            if A.reductions.size == 1:
                raise singular("ilu", defect)
            raise np.linalg.LinAlgError(
                f"ilu cannot factor the diagonal block of A{A.where}, which is singular: {defect}. "
                "Use lu, or schur if A is a saddle point"
            )
        limits = list(_limits(A.csr, drop_tol, fill_factor))
        triangles = _scipys(A.csr, limits[0] | options) if options else _best(A.csr, limits)
    return Factors(triangles, complete=False, not_for_cg=_NOT_FOR_CG)


def _limits(
    A: csr_array, drop_tol: float | None, fill_factor: float | None
) -> Iterator[dict[str, float]]:
    """The first attempt's, and then looser ones for whichever the user has left to us."""
    previous = None
    for step in range(3):
        limits = {
            "drop_tol": DROP_TOL / 30**step if drop_tol is None else drop_tol,
            "fill_factor": FILL_FACTOR * 4**step if fill_factor is None else fill_factor,
        }
        entries = limits["fill_factor"] * A.nnz
        if previous is None or (
            limits != previous
            and entries < 2**31
            and superlu_bytes(entries, A.dtype) < memory_size()
        ):
            yield limits
        previous = limits


def _scipys(A: csr_array, options: dict[str, Any]) -> Triangles:
    arranged = Arranged.as_given(A)
    triangles = arranged.factor_columns(spilu, **options)
    if triangles is None or not np.isfinite(arranged.inverse(triangles)(abs(A).sum(axis=1))).all():
        raise np.linalg.LinAlgError(
            "the incomplete factors of A are singular. Leave out the keywords for spilu, so that "
            "ilu scales A and retries, or use lu"
        )
    return triangles


class _Trial(NamedTuple):
    """How factors did on one system. The better trial is the lesser."""

    unstable: bool
    residual: float


def _best(A: csr_array, limits: list[dict[str, float]]) -> Triangles:
    """The first factors that are good, or else the best that are stable."""
    scaled = Arranged.equilibrated(A)
    ordered, options = _ordered(scaled)
    best, record = None, _Trial(True, np.inf)

    def attempts() -> Iterator[Triangles | None]:
        for limit in limits:
            yield ordered.factor_rows(spilu, **options, **limit)
        if record.unstable or record.residual > USEFUL_RESIDUAL:
            yield scaled.factor_columns(spilu, diag_pivot_thresh=1, **limits[-1])
        for shift in SHIFTS:  # after Manteuffel (1980)
            if best is not None and record.unstable:  # without a best, A itself may be singular
                yield _shifted(ordered, shift).factor_rows(spilu, **options, **limits[0])

    for triangles in filter(None, attempts()):
        _replace_null_pivots(triangles)
        if best is None and _is_dominant(A):
            return triangles
        trial = _try_out(scaled, triangles)
        if best is None or trial < record:
            best, record = triangles, trial
        if record.residual <= GOOD_RESIDUAL:
            break
    if best is None or record.unstable:
        fault = "singular" if best is None else "unstable"
        raise np.linalg.LinAlgError(
            f"in every attempt, ilu's factors of A are {fault}. For factors that drop nothing, "
            "use lu"
        )
    return best


def _ordered(A: Arranged) -> tuple[Arranged, dict[str, Any]]:
    """With pivots on the diagonal, and SuperLU's keywords for an order that keeps them there."""
    weak = weak_diagonal(A.matrix)
    partner = partners(A.matrix, weak)
    if partner is None:
        A = A.permuted(None, heaviest_matching(A.matrix))
        weak, partner = np.zeros_like(weak), np.zeros(0, int)
    return in_symmetric_order(A, weak, partner)


def _replace_null_pivots(triangles: Triangles) -> None:
    """A pivot that is rounding error becomes 1, which grounds a singular A at that unknown."""
    L, U = triangles.L, triangles.U
    noise = 16 * np.sqrt(L.shape[0]) * np.finfo(float).eps
    for values, diagonal in (L.data, L.indptr[1:] - 1), (U.data, U.indptr[:-1]):
        values[diagonal[abs(values[diagonal]) < noise]] = 1


def _is_dominant(A: csr_array) -> bool:
    """By rows or by columns, up to rounding. No dropping makes such a matrix's factors unstable."""
    sizes = abs(A)
    return any((sizes.sum(axis=axis) <= (2 + 1e-6) * sizes.diagonal()).all() for axis in (0, 1))


def _shifted(A: Arranged, shift: float) -> Arranged:
    phases = np.sign(A.matrix.diagonal())
    amounts = shift * abs(A.matrix).sum(axis=1) * np.where(phases == 0, 1, phases)
    return replace(A, matrix=A.matrix + diags_array(amounts))


def _try_out(A: Arranged, triangles: Triangles) -> _Trial:
    """On a consistent system, so that a singular matrix has a fair chance."""
    inverse, matrix = A.inverse(triangles), A.matrix
    b = matrix @ np.random.default_rng(0).standard_normal(matrix.shape[0])
    b /= np.linalg.norm(b)
    with np.errstate(all="ignore"):
        growth = np.linalg.norm(matrix @ inverse(b))
        if not growth < 1 / np.finfo(float).eps:
            return _Trial(True, np.inf)
        AM = LinearOperator(matrix.shape, lambda y: matrix @ inverse(y), dtype=matrix.dtype)
        y, _ = gmres(AM, b, rtol=GOOD_RESIDUAL / 2, restart=TRIAL_STEPS, maxiter=1)
        residual = float(np.nan_to_num(np.linalg.norm(b - AM @ y), nan=np.inf))
    return _Trial(bool(growth > UNSTABLE_GROWTH and residual > USEFUL_RESIDUAL), residual)
