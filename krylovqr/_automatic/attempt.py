"""Runs one plan on one system, until the small rows are solved as well as the large ones."""

from dataclasses import replace

import numpy as np

from .._backends import Tall
from .._backends.threads import serial_blas
from .._operators import LinearMap
from .._orth.named import METHODS as ORTHOGONALIZERS
from .._solvers import driver
from .._solvers.cg import cg, cocg
from .._solvers.gmres import GmresOptions, gmres
from .._solvers.gmres.options import DEFAULT_RESTART
from .._solvers.hidden_rows import Equilibrated, equilibrated_residual, hidden_residual
from .._solvers.iterate import Iterate
from .._solvers.lanczos import LanczosOptions
from .._solvers.minres import minres
from .._solvers.monitor import Monitor
from .._solvers.result import Result, Status
from .._solvers.system import System
from .._solvers.watchdog import REAL_GAIN
from .budget import EarlyAbort, WorkBudget
from .options import Options
from .plan import Plan

METHODS: dict[str, driver.Krylov] = {"cg": cg, "cocg": cocg, "minres": minres, "gmres": gmres}

#: GMRES's basis may take this share of the memory.
BASIS_SHARE = 0.25
#: Small rows count as hidden if their backward error is this many times the tolerance.
HIDDEN = 10
#: The equilibrated residual is rounding error within so many roundoffs of x.
ROUNDOFFS = 8
#: Each round uncovers a class of rows, or gains some digits in one.
MOST_ROUNDS = 12
#: A round aims this far below what is needed, as it steers by another norm.
SAFETY = 0.2


def planned(system: System, plan: Plan, M: LinearMap | None, options: Options) -> System:
    """The system with the plan's M and options. A given M is bound already."""
    space, is_gmres = system.space, plan.method == "gmres"
    if not is_gmres:
        driver.require_fit_for_lanczos(plan.method.upper(), M)
    orth = system.orth
    if options.orth is None and is_gmres:
        orth = ORTHOGONALIZERS["rand_cholqr"](options.seed)
    system.stats.orth = orth._name
    if options.given_M is None:
        system = system.with_preconditioner(M)
    if not is_gmres:
        return replace(system, orth=orth, options=LanczosOptions())
    room = BASIS_SHARE * space.backend.memory() / max(2 * system.B.nbytes, 1)
    restart = int(min(plan.restart, max(min(space.reductions.gather(room)), DEFAULT_RESTART)))
    keep = 0 if restart < DEFAULT_RESTART else None  # short cycles have no room to deflate
    # With lu, a flexible basis spares one substitution of two.
    chosen = GmresOptions(restart, keep, flexible=plan.is_direct, mixed_precision=True)
    return replace(system, orth=orth, options=chosen)


def attempt(
    system: System, plan: Plan, early_abort: EarlyAbort, budget: WorkBudget | None
) -> Result:
    def run(system: System) -> Result:
        early_abort.begin(system, budget)
        return driver.solve(system, never_worse, early_abort)

    def never_worse(system: System, iterate: Iterate, monitor: Monitor) -> Status | None:
        first_norms = iterate.norms.copy()
        suspicion = METHODS[plan.method](system, iterate, monitor)
        iterate.undo_losses(first_norms)
        return suspicion

    result = run(system)
    if result.status not in (Status.CONVERGED, Status.PRECISION_LIMIT):
        return result
    with system.space.reductions.together(), serial_blas, np.errstate(all="ignore"):
        asked, X, norms = system.targets / system.b_norms, result.x, result.residual_norms
        hidden = hidden_residual(system, X, norms, HIDDEN * np.maximum(asked, system.eps))
        if hidden is None:
            return result
        for _ in range(MOST_ROUNDS):
            goals = np.fmax(asked * hidden.b_norms, ROUNDOFFS * system.eps * hidden.x_norms)
            if (hidden.norms <= goals).all():
                return run(replace(system, x0=X))
            correction = run(_for_correction(system, X, hidden, goals))
            system.space.backend.add(X, [(1, X), (1, correction.x)])
            last, hidden = hidden, equilibrated_residual(system, X)
            if not (correction.converged or (hidden.norms < REAL_GAIN * last.norms).any()):
                break
        status = Status.STALLED if early_abort.steps_left else Status.MAX_ITERATIONS
        result, error = run(replace(system, x0=X)), np.nanmax(hidden.errors)
    message = f"Large rows hide the others, where the relative error stays at {error:.0e}."
    return replace(result, info=max(result.iterations, 1), status=status, message=message)


def _for_correction(system: System, X: Tall, hidden: Equilibrated, goals: np.ndarray) -> System:
    """A·D = r, with zeros in the rows of r that are solved, lest they hide the others again."""
    space, B, real = system.space, system.block(len(goals)), X.real.dtype
    share = np.where(hidden.norms > goals, goals / (2 * np.sqrt(space.n_global)), np.inf)
    floor = space.backend.asarray(share, real) + abs(X) * real.type(system.eps)
    system.row_scaling(1).apply(hidden.block * (abs(hidden.block) > floor), B)
    norms, factors = space.norms(B), SAFETY * np.fmin(goals / hidden.norms, 1)
    targets = norms * np.maximum(factors, np.sqrt(system.eps))
    return replace(system, B=B, x0=None, b_norms=norms, targets=targets)
