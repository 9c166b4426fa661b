"""One solve: plan after plan, each from the best X so far, to the answer or to a cause."""

import functools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._factors import SingularMatrixError
from .._factors.complete import Pivoting
from .._matrix import Matrix
from .._operators import LinearMap
from .._solvers.result import Result, Status
from .._solvers.system import System
from . import work
from .accuracy import Verdict
from .attempt import Attempt, Outcome, equipped
from .budget import EarlyAbort, WorkBudget
from .failure import cause, warning
from .inconsistency import evident_inconsistency
from .methods import Lu
from .options import Options
from .plan import Plan
from .rules import for_singular
from .strategy import SetUp, Strategy
from .survey import factors_cost, factors_fit

#: A search for a null vector takes about so many products with A.
SEARCH_PRODUCTS = 1000
#: It may take this share of the work of a factorization.
SEARCH_SHARE = 0.1

_ENDINGS = {
    Status.CONVERGED: "left the error in doubt",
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
    warning: str | None = None  # of an answer with few correct digits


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
                if isinstance(error, SingularMatrixError):
                    self._shift(plan)
                continue
            return self.latest
        return None

    def run(self, system: System) -> Ending:
        early_abort, columns = EarlyAbort(system, self.options.progress), system.B.shape[1]
        is_hopeless = functools.cache(lambda: bool(evident_inconsistency(system)))
        doubtful: list[tuple[Outcome, Plan]] = []
        while set_up := self.next_set_up(columns):
            plan, before = set_up.plan, early_abort.iterations
            is_direct = plan.is_direct and not set_up.is_stale
            with_M = equipped(system, plan, set_up.M, self.options)
            step_work = self._step_work(with_M, plan)
            budget = WorkBudget(
                plan.steps,
                step_work,
                lambda: self.strategy.next_work(self.queue, columns),
                is_hopeless,
            )
            outcome = Attempt(
                with_M,
                plan,
                set_up.M,
                is_direct,
                set_up.findings,
                self.options,
                early_abort,
                budget if self.strategy.A else None,
            ).run(functools.partial(self._search_pays, plan))
            result, steps = outcome.result, early_abort.iterations - before

            if outcome.verdict is not Verdict.SOLVED:
                self._reconsider(set_up, outcome, early_abort.is_interrupted)
            is_last = not (self.queue or self.dropped) or early_abort.iterations >= system.maxiter
            if outcome.verdict is Verdict.SOLVED or (
                outcome.verdict is Verdict.DOUBTFUL and is_last
            ):
                self._keep(set_up, steps * step_work, result.history[before], system)
            if outcome.verdict is Verdict.SOLVED:
                return Ending(result, None, plan, warning(outcome))
            if outcome.verdict is Verdict.DOUBTFUL:
                doubtful.append((outcome, plan))

            ending = "was too slow" if early_abort.is_interrupted else _ENDINGS[result.status]
            self.tried.append(f"{plan.title} {ending} after {steps:,} steps")
            if is_last or outcome.inconsistency:
                break
            if outcome.verdict is Verdict.HOPELESS and not (set_up.is_stale or outcome.is_singular):
                break
            if self._is_sound(system, result):
                system = replace(system, x0=result.x.copy())
            del set_up, with_M  # before the next is built

        if doubtful and not outcome.inconsistency:
            outcome, plan = min(doubtful, key=lambda pair: pair[0].error)
            return Ending(outcome.result, None, plan, warning(outcome))
        why = cause(outcome, is_direct, self.options)
        result = replace(result, message=why)
        return Ending(result, f"{why} Tried: {'; '.join(self.tried)}.", plan)

    def _reconsider(self, set_up: SetUp, outcome: Outcome, was_interrupted: bool) -> None:
        """Keep in the queue only what may do better."""
        plan, method = set_up.plan, set_up.plan.preconditioner
        if set_up.is_stale:
            return
        if isinstance(method, Lu):
            self.queue, self.dropped = [], []
            if outcome.is_singular:
                self._shift(plan)
            elif not method.shifted and method.pivoting != "partial":
                pivoting: Pivoting = "matched" if method.pivoting == "static" else "partial"
                self.queue = [replace(plan, preconditioner=replace(method, pivoting=pivoting))]
        elif outcome.verdict is Verdict.DOUBTFUL:
            others = (p for p in self.queue if p.preconditioner != plan.preconditioner)
            self.queue, self.dropped = [p for p in others if not p.is_fallback], []
        elif was_interrupted:
            self.dropped.append(plan)
            self.queue = [other for other in self.queue if not other.is_fallback]

    def _shift(self, direct: Plan) -> None:
        if not self.is_singular and not getattr(direct.preconditioner, "shifted", False):
            self.is_singular = True
            self.queue.insert(0, for_singular(direct))

    def _fits(self, plan: Plan, A: Matrix) -> bool:
        return plan is self.strategy.plans[0] or factors_fit(A)

    def _search_pays(self, failed: Plan) -> bool:
        """Whether to look for a null vector before an expensive factorization would show it."""
        A = self.strategy.A
        if A is None or not self.queue:
            return not self.queue
        if failed.preconditioner.name not in ("amg", "schur"):  # others need too many steps
            return False
        return work.factorization(factors_cost(A)) * SEARCH_SHARE > SEARCH_PRODUCTS * A.entries

    def _step_work(self, system: System, plan: Plan) -> float:
        rows, cost = system.space.n_global, system.A.cost + (system.M.cost if system.M else 0)
        return work.step(plan.method, rows, cost * rows, system.B.shape[1])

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
