"""One solve: plan after plan, each from the best X so far, to the answer or to a cause."""

import functools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._factors import SingularMatrixError
from .._matrix import Matrix
from .._operators import LinearMap
from .._solvers.hidden_rows import equilibrated_residual
from .._solvers.result import Result, Status
from .._solvers.system import System
from . import work
from .attempt import attempt, planned
from .budget import EarlyAbort, WorkBudget
from .failure import ADVICE_IF_INCONSISTENT, SEARCH_PRODUCTS, inconsistency
from .options import Options, default_tolerances
from .plan import Plan
from .rules import for_singular
from .strategy import SetUp, Strategy
from .survey import factors_cost, factors_fit

#: Rounding errors of this share of b take a condition number near 1 / eps in double precision.
BLOWN_UP = 1e-3
#: A search for a null vector may take this share of the work of a factorization.
SEARCH_SHARE = 0.1

_ENDINGS = {
    Status.MAX_ITERATIONS: "reached maxiter",
    Status.STALLED: "stalled",
    Status.PRECISION_LIMIT: "reached the limit of precision",
    Status.SINGULAR: "broke down",
    Status.NOT_POSITIVE_DEFINITE: "found that A or M is not definite",
    Status.NOT_FINITE: "met NaN or Inf",
}


class Ending(NamedTuple):
    result: Result
    failure: str | None  # the cause, and what was tried
    plan: Plan  # the last that ran


class FallbackLoop:
    def __init__(self, A: LinearMap, strategy: Strategy, options: Options) -> None:
        self.A, self.strategy, self.options = A, strategy, options
        self.kept = strategy.kept
        self.queue = strategy.queue(self.kept)
        self.dropped: list[Plan] = []  # for other candidates, which may yet fail
        self.tried: list[str] = []
        self.is_singular = False
        self.latest: SetUp | None = None  # the next plan may have the same preconditioner

    def next_set_up(self, columns: int) -> SetUp | None:
        """That of the next plan that can be set up."""
        priced = self.strategy.A
        while self.queue or self.dropped:
            if not self.queue:
                self.queue, self.dropped = self.dropped[:1], []
            plan = self.strategy.take_next(self.queue, self.kept, columns, bool(self.tried))
            if self.kept and plan is self.kept.plan:
                self.latest = None if self.kept.is_stale else self.kept
                return self.kept
            if priced and plan.is_direct and not self._fits(plan, priced):
                self.tried.append("lu would not fit in memory")
                continue
            if self.latest and self.latest.plan.preconditioner == plan.preconditioner:
                return SetUp(plan, self.latest.M)
            self.latest = None  # before the next is built
            try:
                self.latest = SetUp(plan, plan.preconditioner.build(self.A))
            except (np.linalg.LinAlgError, MemoryError) as error:
                if priced is None:  # the user named it
                    raise
                self.tried.append(str(error).partition(". ")[0])
                if isinstance(error, SingularMatrixError) and not self.is_singular:
                    self.is_singular = True
                    self.queue.insert(0, for_singular(plan))
                continue
            return self.latest
        return None

    def run(self, system: System) -> Ending:
        early_abort, columns = EarlyAbort(system, self.options.progress), system.B.shape[1]
        cause, proof = None, functools.cache(lambda: inconsistency(system))
        while set_up := self.next_set_up(columns):
            plan, before = set_up.plan, early_abort.iterations
            equipped = planned(system, plan, set_up.M, self.options)
            step_work = self._step_work(equipped, plan)
            budget = WorkBudget(
                plan.steps,
                step_work,
                lambda: self.strategy.next_work(self.queue, columns),
                lambda: bool(proof()),
            )
            result = attempt(equipped, plan, early_abort, budget if self.strategy.A else None)
            cause = None if result.converged else proof()
            if not cause and self._is_acceptable(system, result):
                spent = (early_abort.iterations - before) * step_work
                self._keep(set_up, spent, result.history[before], system)
                return Ending(result, None, plan)

            ending = "was too slow" if early_abort.is_interrupted else _ENDINGS[result.status]
            self.tried.append(
                f"{plan.title} {ending} after {early_abort.iterations - before:,} steps"
            )
            if early_abort.is_interrupted and not set_up.is_stale:
                self.dropped.append(plan)
                self.queue = [other for other in self.queue if not other.is_fallback]
            is_exact = plan.is_direct and plan.method == "gmres" and not set_up.is_stale
            is_at_limit = result.status is Status.PRECISION_LIMIT and not set_up.is_stale
            if cause or is_exact or is_at_limit or early_abort.iterations >= system.maxiter:
                break
            if self._search_pays(plan) and (cause := inconsistency(system, set_up.M)):
                break
            if self._is_sound(system, result):
                system = replace(system, x0=result.x)
            del set_up, equipped  # before the next is built
        cause = cause or self._cause(system, plan, result)
        return Ending(result, f"{cause} Tried: {'; '.join(self.tried)}.", plan)

    def _fits(self, plan: Plan, A: Matrix) -> bool:
        return plan is self.strategy.plans[0] or factors_fit(A)

    def _search_pays(self, failed: Plan) -> bool:
        """Whether to look for a null vector before an expensive factorization would show it."""
        A = self.strategy.A
        if A is None or A.comm is not None or A.location != "cpu":
            return False
        if failed.preconditioner.name not in (
            "amg",
            "schur",
        ):  # the others would need too many steps
            return False
        return work.factorization(factors_cost(A)) * SEARCH_SHARE > SEARCH_PRODUCTS * A.entries

    def _step_work(self, system: System, plan: Plan) -> float:
        rows, cost = system.space.n_global, system.A.cost + (system.M.cost if system.M else 0)
        return work.step(plan.method, rows, cost * rows, system.B.shape[1])

    def _is_acceptable(self, system: System, result: Result) -> bool:
        if result.status is not Status.PRECISION_LIMIT or self.options.rtol is not None:
            return result.converged
        lenient = default_tolerances(system.B.dtype).at_rounding_level * system.b_norms
        return bool((result.residual_norms <= np.maximum(lenient, system.targets)).all())

    def _keep(self, set_up: SetUp, spent: float, first_norms: np.ndarray, system: System) -> None:
        with np.errstate(all="ignore"):
            goals = np.maximum(system.targets, system.eps * system.b_norms)
            digits = np.log10(np.fmax(first_norms / goals, 1)).max(initial=0)
        self.strategy.kept = set_up.after(spent, digits * work.width(len(goals)))

    @staticmethod
    def _is_sound(system: System, result: Result) -> bool:
        """A failed attempt may have blown x up, so far that its rounding errors are too large."""
        with system.space.reductions.together(), np.errstate(all="ignore"):
            return bool((system.rounding_level(result.x) <= system.targets).all())

    @staticmethod
    def _has_blown_up(system: System, result: Result) -> bool:
        """Whether x has grown along a vector that A annihilates, whatever the rows' units."""
        if result.status is not Status.PRECISION_LIMIT or system.B.dtype.char in "fF":
            return False
        with system.space.reductions.together(), np.errstate(all="ignore"):
            residual = equilibrated_residual(system, result.x)
        is_large = residual.norms > BLOWN_UP * residual.b_norms
        return bool((is_large & (result.residual_norms > BLOWN_UP * system.b_norms)).any())

    def _cause(self, system: System, plan: Plan, result: Result) -> str:
        """The named solvers' advice, to use `solve`, would lead in a circle."""
        what = result.message.partition(". ")[0].rstrip(".")
        is_shifted = plan.is_direct and (self.is_singular or plan not in self.strategy.plans)
        if result.status is Status.MAX_ITERATIONS and self.options.maxiter is not None:
            return f"{what}. Raise maxiter."
        if (is_shifted and self.strategy.A) or self._has_blown_up(system, result):
            return (
                f"In {system.B.dtype} precision A is singular, and the system is inconsistent. "
                f"{what}. {ADVICE_IF_INCONSISTENT}"
            )
        if result.status in (Status.MAX_ITERATIONS, Status.STALLED):
            return f"{what}. It needs a preconditioner made for this problem: pass one as M."
        return result.message
