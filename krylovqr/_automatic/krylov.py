"""Runs a plan's Krylov method once."""

from dataclasses import replace

from .._orth.named import METHODS as ORTHOGONALIZERS
from .._solvers import driver
from .._solvers.cg import cg, cocg
from .._solvers.gmres import GmresOptions, gmres
from .._solvers.gmres.options import DEFAULT_RESTART
from .._solvers.iterate import Iterate
from .._solvers.lanczos import LanczosOptions
from .._solvers.minres import minres
from .._solvers.monitor import Monitor
from .._solvers.result import Result, Status
from .._solvers.system import System
from .budget import EarlyAbort, WorkBudget
from .options import Options
from .plan import Plan

METHODS: dict[str, driver.Krylov] = {"cg": cg, "cocg": cocg, "minres": minres, "gmres": gmres}

#: GMRES's basis may take this share of the memory.
BASIS_SHARE = 0.25


def run_krylov(
    plan: Plan, options: Options, budget: WorkBudget | None, system: System, monitor: EarlyAbort
) -> Result:
    def never_worse(system: System, iterate: Iterate, monitor: Monitor) -> Status | None:
        first_norms = iterate.norms.copy()
        suspicion = METHODS[plan.method](system, iterate, monitor)
        iterate.undo_losses(first_norms)
        return suspicion

    system = _with_options(system, plan, options)
    system.stats.orth = system.orth._name
    monitor.begin(system, budget)
    return driver.solve(system, never_worse, monitor)


def _with_options(system: System, plan: Plan, options: Options) -> System:
    if plan.method != "gmres":
        return replace(system, options=LanczosOptions())
    space = system.space
    room = BASIS_SHARE * space.backend.memory() / max(2 * system.B.nbytes, 1)
    restart = int(min(plan.restart, max(min(space.reductions.gather(room)), DEFAULT_RESTART)))
    keep = 0 if restart < DEFAULT_RESTART else None  # short cycles have no room to deflate
    # With lu, a flexible basis spares one substitution of two.
    chosen = GmresOptions(restart, keep, flexible=plan.is_direct, mixed_precision=True)
    orth = options.orth or ORTHOGONALIZERS["rand_cholqr"](options.seed)
    return replace(system, orth=orth, options=chosen)
