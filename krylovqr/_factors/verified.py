"""Complete factors that are tried out first, for a caller that takes each solution on trust."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .._backends.triangles import Triangles
from .._direct import Supernodal, Symbolic
from .._matrix import Matrix
from .._operators import LinearMap
from .complete import Factorization, host_factors, whole_matrix
from .factors import Factors
from .refined import Refined
from .singular import SingularMatrixError, dependent_rows, require_full_pattern
from .spread import for_all_ranks
from .superlu import Arranged
from .symbolic import analysis

_EPS = float(np.finfo(float).eps)
#: The backward error that partial pivoting leaves, and that static pivots are refined to.
STABLE = 1e-14
#: Each step of refinement adds a solve to every later one. After these, better pivots pay.
MOST_STEPS = 3
#: A determinant cannot be refined, and comes only from factors with no larger backward error.
STABLE_DETERMINANT = 1e-12
#: ‖A·v‖ / ‖v‖ for an equilibrated A and a null vector v is no more than this rounding error.
NULL_RESIDUAL = 4 * _EPS

Solve = Callable[[np.ndarray], np.ndarray]


class Verified(NamedTuple):
    factors: Supernodal | Triangles | Refined
    #: A lower bound for the equilibrated matrix. It is infinite if a pivot was exactly zero.
    condition: float


def lu(A: Matrix) -> LinearMap:
    """A⁻¹. Raises `SingularMatrixError`, or `MemoryError` before it starts."""
    with A.reductions.together():
        whole = whole_matrix(A)
        factors, condition = verified(whole, Arranged.equilibrated(whole.csr))
        if condition >= 1 / _EPS:
            require_full_pattern(whole.csr)
            raise dependent_rows(condition)
        return for_all_ranks(A, Factors(factors, complete=True))


def slogdet(A: Matrix, known: Factorization | None = None) -> tuple[complex, float]:
    """As NumPy's. It takes the ``known`` factors of A, if they are exact."""
    with A.reductions.together():
        sign, logarithm = A.reductions.gather(_slogdet(whole_matrix(A), known))[0]
    return (complex(sign) if A.dtype.kind == "c" else sign.real), logarithm


def verified(A: Matrix, scaled: Arranged) -> Verified:
    """The first factors that are stable once refined, or that show A to be singular."""

    def tried_out(factors: Supernodal | Triangles) -> Verified | None:
        solve = scaled.inverse(factors)
        if isinstance(factors, Triangles):
            return Verified(factors, _growth(solve, solve(_trial_block(scaled.matrix)[:, :1])))
        steps, condition = _try_out(scaled.matrix, solve, factors.perturbed > 0)
        if condition >= 1 / _EPS:
            return Verified(factors, math.inf if factors.zero_pivots else condition)
        if steps is None:
            return None
        return Verified(Refined(A.csr.copy(), factors, steps) if steps else factors, condition)

    return next(filter(None, map(tried_out, _candidates(A))))


def _slogdet(A: Matrix, known: Factorization | None) -> tuple[complex, float]:
    scaled = Arranged.equilibrated(A.csr)

    def is_exact(factors: Supernodal | Triangles) -> bool:
        if isinstance(factors, Triangles) or factors.perturbed:
            return isinstance(factors, Triangles)
        B = _trial_block(scaled.matrix)
        return _backward_error(scaled.matrix, scaled.inverse(factors)(B), B) <= STABLE_DETERMINANT

    if known and isinstance(known.inverse, Factors) and not known.is_single:
        factors = known.inverse.triangles
        if not isinstance(factors, Refined) and is_exact(factors):
            return factors.slogdet()
    try:
        return next(filter(is_exact, _candidates(A))).slogdet()
    except SingularMatrixError:
        return 0.0, -math.inf


def _candidates(A: Matrix) -> Iterator[Supernodal | Triangles]:
    """The last are `Triangles`, which need no check."""
    stage = analysis(A).stage
    if isinstance(stage, Symbolic):
        yield host_factors(A, "static")
        if not stage.follows_matching:
            yield host_factors(A, "matched")
    yield host_factors(A, "partial")


@np.errstate(all="ignore")
def _try_out(A: csr_array, solve: Solve, is_perturbed: bool) -> tuple[int | None, float]:
    """The steps of refinement that make ``solve`` stable, if any do; and A's least condition."""
    B = _trial_block(A)
    X = correction = solve(B)
    for steps in range(MOST_STEPS + 1):
        if _backward_error(A, X, B) <= STABLE and (steps or not is_perturbed):
            return steps, _growth(solve, X[:, :1])
        correction = solve(B - A @ X)
        X = X + correction
    # Refinement fails along a vector that A annihilates, if there is one: v ← v − M·A·v keeps it.
    v = correction[:, :1]
    for _ in range(MOST_STEPS):
        v = v - solve(A @ v)
    residual = abs(A @ v).max() / abs(v).max()
    return None, 1 / _EPS if residual <= NULL_RESIDUAL else 1


def _trial_block(A: csr_array) -> np.ndarray:
    """A random b, whose x may be huge in one part; and the b of a random x, which hides nothing."""
    b, x = np.random.default_rng(0).standard_normal((2, A.shape[0]))
    return np.column_stack([b, A @ x])


@np.errstate(all="ignore")
def _backward_error(A: csr_array, X: np.ndarray, B: np.ndarray) -> float:
    errors = [
        abs(r).max(initial=0) / abs(x).max(initial=1)
        for r, x in zip((B - A @ X).T, X.T, strict=True)
    ]
    return float(np.max(errors))


@np.errstate(all="ignore")
def _growth(solve: Solve, x: np.ndarray) -> float:
    """A large solution lies along a vector that A nearly annihilates. One more solve tells more."""
    size = abs(x).max(initial=1)
    growth = size if size < 1 / np.sqrt(_EPS) else max(size, abs(solve(x / size)).max())
    return float(growth) if np.isfinite(growth) else np.finfo(float).max
