"""Runs a method on a system, and explains how it ended."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._backends import Tall
from .._backends.threads import serial_blas
from .._operators import LinearMap
from .hidden_rows import hidden_residual
from .iterate import Iterate
from .monitor import Monitor
from .result import Result, Status
from .system import System

#: Improves the iterate, and returns the breakdown that it suspects, if any.
Krylov = Callable[[System, Iterate, Monitor], Status | None]

#: A residual within this factor of the rounding level is rounding error.
NOISE_MARGIN = 30
#: If such a residual is more than this share of b, x has blown up, as it does when A is singular.
MOSTLY_SOLVED = 0.1

#: Small rows are unsolved if their backward error has under half the digits that were asked for,
#: and is at least this many times the tolerance.
HIDDEN_MARGIN = 10

_BREAKDOWNS = {Status.SINGULAR: -1, Status.NOT_POSITIVE_DEFINITE: -2, Status.NOT_FINITE: -3}

_EXPLANATIONS = {
    Status.MAX_ITERATIONS: (
        "Reached maxiter {where}. Raise maxiter, or use a stronger preconditioner M, such as "
        "krylovqr.preconditioners.amg or ilu; krylovqr.solve chooses one."
    ),
    Status.STALLED: (
        "Stalled {where}. Use a stronger preconditioner M, such as krylovqr.preconditioners.ilu "
        "or lu with GMRES, or a larger restart. If none helps, A may be singular."
    ),
    Status.PRECISION_LIMIT: (
        "Reached the limit of {dtype} precision {where}: the residual is rounding error. "
        "Raise rtol or atol{wider}."
    ),
    Status.STOPPED: "Stopped by the callback {where}.",
    Status.SINGULAR: (
        "Broke down {where}: {operators} appears to be singular in {dtype} precision, and the "
        "system may have no solution. For a least-squares one, use krylovqr.lstsq."
    ),
    Status.NOT_POSITIVE_DEFINITE: (
        "Failed {where}: {operators} is not symmetric (Hermitian) positive definite, but "
        "unsymmetric, indefinite or singular. Use krylovqr.block_minres for an indefinite "
        "Hermitian A with a definite M, and otherwise GMRES: krylovqr.block_gmres."
    ),
    Status.NOT_FINITE: (
        "Broke down {where}: NaN or Inf came out of {operators}. Check it, or scale the system if "
        "it overflowed {dtype}."
    ),
}


def solve(system: System, method: Krylov, monitor: Monitor) -> Result:
    with system.space.reductions.together(), serial_blas, np.errstate(all="ignore"):
        iterate = Iterate(system)
        monitor.start(iterate.norms)
        try:
            suspicion = method(system, iterate, monitor) if iterate.open.any() else None
        finally:
            monitor.close()
        status = _status(system, iterate, suspicion)
        return result_of(system, monitor, iterate.solution(), iterate.norms[:-1], status)


def result_of(
    system: System, monitor: Monitor, X: Tall, norms: np.ndarray, status: Status
) -> Result:
    space, steps = system.space, monitor.iterations
    fallbacks = system.stats.fallbacks + space.fallbacks
    stats = replace(system.stats, reductions=space.reductions.count, fallbacks=fallbacks)
    info = 0 if status is Status.CONVERGED else _BREAKDOWNS.get(status, max(steps, 1))
    message = _message(system, status, norms, steps)
    return Result(system.deliver(X), info, status, message, steps, norms, monitor.history(), stats)


def require_fit_for_lanczos(method: str, M: LinearMap | None) -> None:
    if M is not None and M.not_for_cg:
        raise ValueError(f"{method} cannot use this M: {M.not_for_cg}")


def error_in_small_rows(system: System, result: Result) -> float:
    """The backward error of the equilibrated system, or 0 if that is small enough."""
    with system.space.reductions.together(), np.errstate(all="ignore"):
        asked = system.targets / system.b_norms
        allowed = np.maximum(np.sqrt(asked), HIDDEN_MARGIN * asked)
        if not (system.row_sizes.spread * asked > allowed).any():  # spares a copy to the device
            return 0
        X = system.space.backend.asarray(result.x).reshape(system.B.shape)
        hidden = hidden_residual(system, X, result.residual_norms, allowed)
        return float(np.nanmax(hidden.errors)) if hidden else 0


def _status(system: System, iterate: Iterate, suspicion: Status | None) -> Status:
    unsolved = ~(iterate.norms <= iterate.targets)[:-1]
    if not unsolved.any():
        return Status.CONVERGED
    if suspicion is Status.NOT_FINITE or not np.isfinite(iterate.norms).all():
        return Status.NOT_FINITE
    if system.space.reductions.stop_requested:
        return Status.STOPPED
    if iterate.open.any():
        return Status.MAX_ITERATIONS if suspicion in (None, Status.SINGULAR) else suspicion
    norms = iterate.norms[:-1]
    noise = system.rounding_level(iterate.release()) + system.eps * system.b_norms
    noisy = norms <= NOISE_MARGIN * noise
    if (noisy & (norms < MOSTLY_SOLVED * system.b_norms))[unsolved].all():
        return Status.PRECISION_LIMIT
    return suspicion or (Status.SINGULAR if noisy[unsolved].all() else Status.STALLED)


def _message(system: System, status: Status, norms: np.ndarray, iterations: int) -> str:
    worst = np.where(norms == 0, 0, norms / system.b_norms).max(initial=0)
    steps = f"{iterations} step{'s' * (iterations != 1)}"
    if status is Status.CONVERGED:
        return f"Converged in {steps}; the largest relative residual is {worst:.1e}."
    unsolved, k = np.count_nonzero(~(norms <= system.targets)), len(norms)
    which = f"{unsolved} of {k} columns unsolved and " if k > 1 else ""
    dtype = system.B.dtype
    wider = np.promote_types(dtype, np.float64)
    return _EXPLANATIONS[status].format(
        where=f"after {steps}, with {which}a relative residual of {worst:.1e}",
        operators="A" if system.M is None else "A or M",
        dtype=dtype,
        wider="" if wider == dtype else f", or solve in {wider}",
    )
