"""What a `Solver` can tell of its matrix: the condition number and the determinant."""

import copy
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .. import _factors
from .._automatic.failure import ConvergenceError
from .._automatic.inverse import Inverse
from .._automatic.norm_estimate import Product, one_norm
from .._backends import backend_for, on_host
from .._matrix import Matrix
from .._mpi import reductions_for
from .._operators import LinearMap
from .._solvers.result import Status
from .._space.reductions import Reductions
from .inverses import checked_system_of
from .operators import with_entries


class Determinant(NamedTuple):
    sign: complex
    logabsdet: float


def slogdet(inverse: Inverse) -> Determinant:
    A, kept = with_entries(inverse.A, "slogdet"), inverse.strategy and inverse.strategy.kept
    known = None
    if kept and not kept.plan.is_stale and not kept.plan.preconditioner.positive:
        known = kept.M if isinstance(kept.M, _factors.Factorization) else None
    return Determinant(*_factors.slogdet(A, known))


def condition(inverse: Inverse) -> float:
    A, reductions = inverse.A, reductions_for(inverse.options.comm)
    adjoint = inverse.adjoint
    if isinstance(AH := adjoint.A, Matrix):
        norm = float(reductions.max(np.array(on_host(AH.row_norms).max(initial=0))))
    else:
        norm = one_norm(_product(A, reductions), _product(AH, reductions), A.rows, reductions)
    try:
        return norm * one_norm(_solver(inverse), _solver(adjoint), A.rows, reductions)
    except ConvergenceError as error:
        if error.result.status is Status.SINGULAR:
            return math.inf
        raise


def _product(A: LinearMap, reductions: Reductions) -> Product:
    backend = backend_for(A.location)
    operator = A.bind(backend, A.dtype, reductions)

    def times(X: np.ndarray) -> np.ndarray:
        out = backend.empty(X.shape, A.dtype)
        operator.apply(backend.asarray(X, A.dtype), out)
        return on_host(out)

    return times


def _solver(inverse: Inverse) -> Product:
    """At the default tolerance, whatever the user's is, and with no warning of the condition."""
    inverse = copy.copy(inverse)
    inverse.options = replace(inverse.options, rtol=None, atol=0.0, progress=False)
    backend, dtype = backend_for(inverse.A.location), inverse.A.dtype

    def solve(B: np.ndarray) -> np.ndarray:
        ending = inverse.solve(checked_system_of(inverse, backend.asarray(B, dtype)))
        if ending.failure:
            raise ConvergenceError(ending.failure, ending.result)
        return on_host(ending.result.x)

    return solve
