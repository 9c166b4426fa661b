"""Runs LSMR until the true residuals of the normal equations pass."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._backends import Tall
from .lsmr import Problem, lsmr

#: A true residual so many times its estimate is rounding error, and will fall no further.
DRIFT = 100
#: Aᴴr cannot be told from zero within so many roundoffs of the terms of Aᴴb.
ROUNDOFFS = 10
#: A user's two products may differ by this much, as when they compute in single precision.
ADJOINT_MISFIT = 1e-3


class Minimizer(NamedTuple):
    X: Tall
    norms: np.ndarray  # the true ‖Aᴴr − damp²·x‖ of each column
    history: np.ndarray  # their estimates, at first and after each step
    is_solved: np.ndarray
    is_cut_short: bool  # by maxiter


def minimize(
    problem: Problem,
    B: Tall,
    rtol: float | None,
    maxiter: int,
    watch: Callable[[int, np.ndarray, np.ndarray, np.ndarray], None],
) -> Minimizer:
    """``watch`` is given the steps so far, and the first, latest and wanted norms over ‖Aᴴb‖."""
    rows, backend, k = problem.rows, problem.rows.backend, B.shape[1]
    given, B = B, backend.empty(B.shape, B.dtype)
    scales = rows.normalize(given, rows.norms(given), B)  # so that AᴴB is in range
    X = backend.zeros((problem.unknowns.n, k), B.dtype)
    first = _gradient_norms(problem, B, X)
    # Random signs undo the cancellation in Aᴴb, and leave the size of its terms.
    noise = np.finfo(B.dtype).eps * _gradient_norms(problem, rows.with_random_signs(B), X)
    if rtol is None:
        targets = np.maximum((1e-4 if B.dtype.char in "fF" else 1e-8) * first, ROUNDOFFS * noise)
    else:
        targets = rtol * first

    live, aims, history = first > targets, targets, []
    for steps, estimates in enumerate(lsmr(problem, B, X, live)):
        history.append(estimates)
        watch(steps, np.ones(k), estimates / first, targets / first)
        live &= estimates > np.maximum(targets / DRIFT, noise)  # noise would lead into null spaces
        if steps < maxiter and (live & (estimates > aims)).any():
            continue
        norms = _gradient_norms(problem, _residuals(problem, B, X), X)
        live &= norms > targets
        if steps == maxiter or not live.any():
            break
        aims = estimates / 2
    backend.combine(X, scales[:, None, None], X)
    is_solved, is_cut_short = norms <= targets, bool(live.any())
    return Minimizer(X, norms * scales, np.array(history) * scales, is_solved, is_cut_short)


def require_adjoint(problem: Problem, dtype: np.dtype) -> None:
    """Compares uᴴ·(A·v) with (Aᴴu)ᴴ·v for random u and v. A wrong Aᴴ would give a wrong X."""
    rows, unknowns, backend = problem.rows, problem.unknowns, problem.rows.backend
    u, v = rows.random_block(2, dtype, seed=1), unknowns.random_block(2, dtype, seed=2)
    Av, AHu = backend.empty(u.shape, dtype), backend.empty(v.shape, dtype)
    problem.A.apply(v, Av)
    problem.AH.apply(u, AHu)
    size = max(rows.norms(Av).max(), unknowns.norms(AHu).max())
    if abs(rows.inner(u, Av, 1) - unknowns.inner(AHu, v, 1)).max() > ADJOINT_MISFIT * size:
        raise ValueError("A's rmatvec is not the adjoint, or conjugate transpose, of its matvec")


def _residuals(problem: Problem, B: Tall, X: Tall) -> Tall:
    R = problem.rows.backend.empty(B.shape, B.dtype)
    problem.A.apply(X, R, -1, [(1, B)])
    return R


def _gradient_norms(problem: Problem, R: Tall, X: Tall) -> np.ndarray:
    """‖Aᴴr − damp²·x‖ for each column."""
    backend = problem.unknowns.backend
    gradient = backend.empty(X.shape, X.dtype)
    backend.add(gradient, [(problem.damp, X)])  # damp² itself may be out of range
    problem.AH.apply(R, gradient, 1, [(-problem.damp, gradient)])
    return problem.unknowns.norms(gradient)
