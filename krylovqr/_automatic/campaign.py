"""One solve: plan after plan, each from the best X so far, to the answer or to a cause."""

import functools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._solvers.hidden_rows import equilibrated_residual
from .._solvers.result import Result, Status
from .._solvers.system import System
from ..preconditioners._factors import SingularMatrixError
from . import work
from .attempt import attempt, planned
from .failure import ADVICE_IF_INCONSISTENT, SEARCH_PRODUCTS
from .matrix import Matrix
from .options import Options, default_tolerances
from .plan import Plan
from .referee import Referee, Terms
from .rules import for_singular
from .strategy import SetUp, Strategy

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


class Campaign:
    def __init__(self, matrix: Matrix, strategy: Strategy, options: Options) -> None:
        self.matrix, self.strategy, self.options = matrix, strategy, options
        self.kept = strategy.kept
        self.queue = strategy.queue(self.kept)
        self.dropped: list[Plan] = []  # for rivals, which may yet fail
        self.tried: list[str] = []
        self.is_singular = False

    def next_set_up(self, columns: int) -> SetUp | None:
        """That of the next plan that can be set up."""
        survey = self.strategy.survey
        while self.queue or self.dropped:
            if not self.queue:
                self.queue, self.dropped = self.dropped[:1], []
            plan = self.strategy.take_next(self.queue, self.kept, columns, bool(self.tried))
            if self.kept and plan is self.kept.plan:
                return self.kept
            if survey and plan.is_direct and not self._fits(plan):
                self.tried.append("lu would not fit in memory")
                continue
            try:
                M = plan.build()
            except (np.linalg.LinAlgError, MemoryError) as error:
                if survey is None:  # the user named it
                    raise
                self.tried.append(str(error).partition(". ")[0])
                if isinstance(error, SingularMatrixError) and not self.is_singular:
                    self.is_singular = True
                    self.queue.insert(0, for_singular(plan, survey))
                continue
            return SetUp(plan, M)
        return None

    def run(self, system: System) -> Ending:
        referee, columns = Referee(system, self.options.progress), system.B.shape[1]
        cause, inconsistency = None, functools.cache(lambda: self.matrix.inconsistency(system))
        while set_up := self.next_set_up(columns):
            plan, before = set_up.plan, referee.iterations
            equipped = planned(system, plan, set_up.M, self.options)
            step_work = self._step_work(equipped, plan)
            terms = Terms(
                plan.steps,
                step_work,
                lambda: self.strategy.rival_work(self.queue, columns),
                lambda: bool(inconsistency()),
            )
            result = attempt(equipped, plan, referee, terms if self.strategy.survey else None)
            cause = None if result.converged else inconsistency()
            if not cause and self._is_acceptable(system, result):
                spent = (referee.iterations - before) * step_work
                self._keep(set_up, spent, result.history[before], system)
                return Ending(result, None, plan)

            ending = "was too slow" if referee.is_interrupted else _ENDINGS[result.status]
            self.tried.append(f"{plan.title} {ending} after {referee.iterations - before:,} steps")
            if referee.is_interrupted and not set_up.is_stale:
                self.dropped.append(plan)
                self.queue = [other for other in self.queue if not other.is_fallback]
            is_exact = plan.is_direct and plan.method == "gmres" and not set_up.is_stale
            is_at_limit = result.status is Status.PRECISION_LIMIT and not set_up.is_stale
            if cause or is_exact or is_at_limit or referee.iterations >= system.maxiter:
                break
            if self._search_pays(plan) and (cause := self.matrix.inconsistency(system, set_up.M)):
                break
            if self._is_sound(system, result):
                system = replace(system, x0=result.x)
            del set_up, equipped  # before the next is built
        cause = cause or self._cause(system, plan, result)
        return Ending(result, f"{cause} Tried: {'; '.join(self.tried)}.", plan)

    def _fits(self, plan: Plan) -> bool:
        survey = self.strategy.survey
        assert survey is not None
        return plan is self.strategy.plans[0] or survey.lu_fits

    def _search_pays(self, failed: Plan) -> bool:
        """Whether to look for a null vector before a dear factorization would show it."""
        A = self.strategy.survey
        if A is None or A.source.distributed or A.source.location != "cpu":
            return False
        if failed.preconditioner not in ("amg", "schur"):  # the others would need too many steps
            return False
        return work.factorization(A.lu_cost) * SEARCH_SHARE > SEARCH_PRODUCTS * A.entries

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
        if (is_shifted and self.strategy.survey) or self._has_blown_up(system, result):
            return (
                f"In {system.B.dtype} precision A is singular, and the system is inconsistent. "
                f"{what}. {ADVICE_IF_INCONSISTENT}"
            )
        if result.status in (Status.MAX_ITERATIONS, Status.STALLED):
            return f"{what}. It needs a preconditioner made for this problem: pass one as M."
        return result.message
