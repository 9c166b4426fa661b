"""One solve: plan after plan, each from the best X so far, to the answer or to a cause."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._matrix import Matrix
from .._solvers.result import Result, Status
from .._solvers.system import System
from .accuracy import Verdict
from .agenda import Agenda
from .attempt import Attempt, Outcome, equipped
from .budget import EarlyAbort, WorkBudget
from .failure import cause, warning
from .inconsistency import evident_inconsistency
from .options import Options
from .plan import Plan
from .strategy import SetUp, Strategy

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


def follow_plans(strategy: Strategy, system: System, options: Options) -> Ending:
    columns, monitor = system.B.shape[1], EarlyAbort(system, options.progress)
    agenda = Agenda(strategy, columns)
    is_hopeless = functools.cache(lambda: bool(evident_inconsistency(system)))
    doubtful: list[tuple[Outcome, Plan]] = []
    while set_up := agenda.next_set_up():
        plan, before = set_up.plan, monitor.iterations
        is_direct = plan.is_direct and not plan.is_stale
        with_M = equipped(system, plan, set_up.M, options)
        budget = _budget(agenda, set_up, with_M, is_hopeless)
        step_work = budget.step_work if budget else 0
        outcome = Attempt(
            with_M, plan, set_up.M, is_direct, set_up.findings, options, monitor, budget
        ).run(functools.partial(_search_pays, agenda, plan))
        result, verdict, steps = outcome.result, outcome.verdict, monitor.iterations - before

        if verdict is not Verdict.SOLVED:
            work = budget.least_other if budget and monitor.is_interrupted else 0
            agenda.reconsider(plan, outcome, monitor.is_interrupted, max(work, steps * step_work))
        is_last = not agenda or monitor.iterations >= system.maxiter
        if verdict is Verdict.SOLVED or (verdict is Verdict.DOUBTFUL and is_last):
            strategy.learn(set_up, steps, step_work, columns, agenda.losers)
        if verdict is Verdict.SOLVED:
            return Ending(result, None, plan, warning(outcome))
        if verdict is Verdict.DOUBTFUL:
            doubtful.append((outcome, plan))

        ending = "was too slow" if monitor.is_interrupted else _ENDINGS[result.status]
        agenda.tried.append(f"{plan.title} {ending} after {steps:,} step{'s' * (steps != 1)}")
        if is_last or outcome.inconsistency:
            break
        is_rough = plan.is_stale or outcome.is_singular or getattr(set_up.M, "is_single", False)
        if verdict is Verdict.HOPELESS and not is_rough:
            break
        if _is_sound(system, result):
            system = replace(system, x0=result.x.copy())
        del set_up, with_M  # before the next is built

    if doubtful and not outcome.inconsistency:
        outcome, plan = min(doubtful, key=lambda pair: pair[0].error)
        return Ending(outcome.result, None, plan, warning(outcome))
    why = cause(outcome, is_direct, options)
    return Ending(replace(result, message=why), f"{why} Tried: {'; '.join(agenda.tried)}.", plan)


def _budget(
    agenda: Agenda, set_up: SetUp, system: System, is_hopeless: Callable[[], bool]
) -> WorkBudget | None:
    """None where there is no choice to weigh it against."""
    strategy, plan, columns = agenda.strategy, set_up.plan, agenda.columns
    if not isinstance(strategy.A, Matrix) or (strategy.options.M is not None and not agenda):
        return None
    entries = (system.A.cost + (system.M.cost if system.M else 0)) * system.space.n_global
    return WorkBudget(
        strategy.steps(plan, columns),
        strategy.step_work(plan, entries, columns),
        0 if plan.is_direct else strategy.price(plan, strategy.kept, columns, solves=0),
        agenda.next_work,
        is_hopeless,
    )


def _search_pays(agenda: Agenda, failed: Plan) -> bool:
    """Whether to look for a null vector before an expensive factorization would show it."""
    A = agenda.strategy.A
    if not isinstance(A, Matrix) or not agenda:
        return not agenda
    if failed.preconditioner.name not in ("amg", "schur"):  # others need too many steps
        return False
    search = SEARCH_PRODUCTS * A.entries * failed.pace(A, agenda.strategy.on_gpu)
    factors = (plan for plan in agenda.plans if plan.is_direct)
    prices = (agenda.strategy.price(plan, None, agenda.columns, 1) for plan in factors)
    return search < SEARCH_SHARE * min(prices, default=math.inf)


def _is_sound(system: System, result: Result) -> bool:
    """A failed attempt may have blown x up, so far that its rounding errors are too large."""
    with system.space.reductions.together(), np.errstate(all="ignore"):
        return bool((system.rounding_level(result.x) <= system.targets).all())
