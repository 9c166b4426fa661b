"""The plans that one solve has yet to try. The cheapest comes next."""

import math
from dataclasses import replace

import numpy as np

from .._factors import SingularMatrixError
from .accuracy import Verdict
from .attempt import Outcome
from .candidates import refactored, sturdier
from .plan import Plan
from .strategy import SETBACK, SetUp, Strategy


class Agenda:
    def __init__(self, strategy: Strategy, columns: int) -> None:
        self.strategy, self.options, self.columns = strategy, strategy.options, columns
        self.plans = strategy.candidates()
        #: The least price of a plan whose preconditioner has disappointed in this solve.
        self.floors: dict[Plan, float] = {}
        #: The latest set-up, which the next plan may share.
        self.ready = strategy.kept
        self.losers: list[Plan] = []
        self.tried: list[str] = []

    def __bool__(self) -> bool:
        return bool(self.plans)

    def next_set_up(self) -> SetUp | None:
        """That of the next plan that can be set up."""
        while self:
            plan, ready = self._take(), self.ready
            if ready and ready.plan is plan:
                return ready
            is_shared = ready and ready.plan.preconditioner == plan.preconditioner
            if ready and is_shared and ready.plan.is_stale == plan.is_stale:
                self.ready = replace(ready, plan=plan)
                return self.ready
            self.ready = ready = None  # before the next is built
            self.plans = [other for other in self.plans if not other.is_stale]
            try:
                self.ready = SetUp(plan, plan.preconditioner.build(self.strategy.A))
                return self.ready
            except (np.linalg.LinAlgError, MemoryError) as error:
                if self.options.M is not None:  # the user named it
                    raise
                self.losers.append(plan)
                self.tried.append(str(error).partition(". ")[0])
                if isinstance(error, SingularMatrixError) and plan.is_direct:
                    self._only(refactored(plan, is_singular=True))
        return None

    def next_work(self, bound: float) -> float:
        """The least price of a plan that is left. Under ``bound``, that of factors is exact."""
        return self._cheapest(None, 1, bound)[1] if self.plans else math.inf

    def reconsider(self, plan: Plan, outcome: Outcome, was_too_slow: bool, work: float) -> None:
        """Keep only what may do better than this plan did, with a budget of so much ``work``.

        One that was only too slow may go on later. Its price rises geometrically, so that plans
        which take turns cost no more than a few times the best.
        """
        self.losers.append(plan)
        if plan.is_stale:
            return
        if plan.is_direct:
            self._only(refactored(plan, outcome.is_singular))
        elif outcome.verdict is Verdict.DOUBTFUL:  # only a stronger M can settle that
            untried = (other for other in self.plans if other not in self.floors)
            self.plans = [other for other in untried if other.preconditioner.name != "none"]
        elif again := plan if was_too_slow else sturdier(plan, outcome.result.status, self.options):
            self.plans.append(again)
            self.floors[again] = SETBACK * work

    def _only(self, plan: Plan | None) -> None:
        self.plans = [plan] if plan else []

    def _take(self) -> Plan:
        if len(self.plans) == 1:
            return self.plans.pop()
        plan, _ = self._cheapest(self.ready, self.strategy.horizon, math.inf)
        return self.plans.pop(self.plans.index(plan))

    def _cheapest(self, ready: SetUp | None, solves: int, bound: float) -> tuple[Plan, float]:
        def price(plan: Plan) -> float:
            expected = self.strategy.price(plan, ready, self.columns, solves)
            return max(expected, solves * self.floors.get(plan, 0))

        return self.strategy.cheapest(self.plans, price, bound)
