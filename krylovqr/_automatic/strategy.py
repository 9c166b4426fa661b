"""The plans for one matrix, their prices, and what its solves have taught."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from .._factors import analysis, reuse_analysis
from .._matrix import Matrix
from .._operators import LinearMap
from . import work
from .attempt import Findings
from .candidates import direct_plans, iterative_plans
from .fill import look_closer
from .methods import Lu, Method
from .options import Options
from .plan import Plan

#: Up to this much work, some ten milliseconds, A is factored without a look at the alternatives.
NEGLIGIBLE = 2e7
#: On a network, an estimate of the factors can be `OVERESTIMATE` times too high. So they are
#: analyzed all the same, if that takes no more than `ORDERING_SHARE` of another plan's work.
OVERESTIMATE = 30
ORDERING_SHARE = 0.08
#: The factors of an earlier A are expected to need so many steps.
STALE_FACTORS = 10
#: A plan that has failed is priced at this many times its work from then on.
SETBACK = 4


@dataclass(frozen=True)
class SetUp:
    plan: Plan
    M: LinearMap | None
    findings: Findings = field(default_factory=Findings)
    #: The work that its solves have lost, by its being that of an earlier A.
    lost: float = 0


class Strategy:
    """Threads may share it. They can at worst lose each other's lessons."""

    def __init__(self, A: LinearMap, options: Options, settled: Plan | None = None) -> None:
        """A ``settled`` plan leaves no choice."""
        self.A, self.options, self.settled = A, options, settled
        self.on_gpu = "cuda" in (options.device, A.location)
        self.kept: SetUp | None = None
        #: The steps that were taken over those expected, for a method that is fresh or stale.
        self.slowness: dict[tuple[Method, bool], float] = {}
        self.expected_solves, self.solves, self.matrices = options.solves, 0, 1
        #: Factors that have won on a pattern keep it.
        self.factors: Plan | None = None

    @property
    def horizon(self) -> int:
        """As many solves may follow as have been. That at most doubles the least possible work."""
        return max(self.expected_solves, self.solves)

    def candidates(self) -> list[Plan]:
        kept = self.kept.plan if self.kept else None
        if kept and kept.is_direct and not kept.is_stale:
            return self._with_double(kept)
        plans = self._with_double(self.factors) if self.factors else self._plans
        if kept is None:
            return list(plans)
        others = (p for p in plans if kept.is_stale or p.preconditioner != kept.preconditioner)
        return [kept, *others]

    def cheapest(
        self, plans: list[Plan], price: Callable[[Plan], float], bound: float
    ) -> tuple[Plan, float]:
        """And its price. Under ``bound``, that of factors is exact."""
        while True:
            prices = [price(plan) for plan in plans]
            least = min(prices)
            plan = plans[prices.index(least)]
            is_rough = plan.is_direct and not plan.is_stale and least < bound
            if not (is_rough and isinstance(self.A, Matrix) and look_closer(self.A)):
                return plan, least

    def price(self, plan: Plan, ready: SetUp | None, columns: int, solves: int) -> float:
        """The work of setting it up, unless that is ``ready``, and of so many solves."""
        A, method = self.A, plan.preconditioner
        if not isinstance(A, Matrix):
            return 0
        cost, is_ready = method.cost(A), ready and _key(ready.plan) == _key(plan)
        if ready and is_ready:
            set_up = ready.lost
        else:
            bulk = cost.set_up + cost.analysis / self.matrices
            set_up = method.overhead + bulk * plan.pace(A, self.on_gpu)
        step = self.step_work(plan, A.entries + cost.entries, columns)
        price = set_up + solves * self.steps(plan, columns) * step
        if cost.analysis and not is_ready:  # the figures are rough, and the least that may be true
            ordering = cost.analysis * plan.pace(A, self.on_gpu)
            return min(price, max(ordering / ORDERING_SHARE, price / OVERESTIMATE))
        return price

    def steps(self, plan: Plan, columns: int) -> float:
        assert isinstance(self.A, Matrix)
        return self.slowness.get(_key(plan), 1) * plan.steps(self.A, columns)

    def step_work(self, plan: Plan, entries: float, columns: int) -> float:
        assert isinstance(self.A, Matrix)
        method = "cg" if plan.is_direct and not plan.is_stale else plan.method  # mere refinement
        bulk = work.step(method, self.A.global_rows, entries, max(columns, 1))
        return plan.preconditioner.step_overhead + bulk * plan.pace(self.A, self.on_gpu)

    def learn(
        self, winner: SetUp, steps: int, step_work: float, columns: int, losers: list[Plan]
    ) -> None:
        """From a solve that has succeeded."""
        plan, self.solves = winner.plan, self.solves + 1
        for key in {_key(loser) for loser in losers} - {_key(plan)}:
            self.slowness[key] = SETBACK * self.slowness.get(key, 1)
        if isinstance(self.A, Matrix) and steps:
            seen = steps / plan.steps(self.A, columns)
            self.slowness[_key(plan)] = (self.slowness.get(_key(plan), seen) + seen) / 2
            if plan.is_stale:
                fresh = self.steps(replace(plan, is_stale=False), columns)
                winner = replace(winner, lost=winner.lost + max(steps - fresh, 0) * step_work)
        self.kept = winner

    def inherit(self, earlier: "Strategy") -> None:
        """What still serves, from that for the matrix before this one."""
        A, old, kept = self.A, earlier.A, earlier.kept
        if not (kept and isinstance(A, Matrix) and isinstance(old, Matrix)):
            return
        has_pattern = reuse_analysis(A, old)
        if _kind(A) != _kind(old):
            return
        self.slowness, self.matrices = dict(earlier.slowness), earlier.matrices + 1
        self.expected_solves = max(earlier.solves, 1)
        plan, method = kept.plan, kept.plan.preconditioner
        if plan.is_direct and has_pattern and not getattr(method, "shifted", False):
            self.factors = earlier.factors if plan.is_stale else plan
        if method.name in ("none", "given", "jacobi") or (plan.is_direct and not has_pattern):
            return
        stale = replace(plan, is_stale=True, reason="the set-up for an earlier A still pays")
        if not plan.is_stale:  # an earlier one's setback fades
            least = STALE_FACTORS if plan.is_direct else self.slowness.get(_key(plan), 1)
            self.slowness[_key(stale)] = max(least, self.slowness.get(_key(stale), 0) / 2)
        self.kept = replace(kept, plan=stale)

    @functools.cached_property
    def _plans(self) -> list[Plan]:
        A = self.A
        if self.settled:
            return [self.settled]
        assert isinstance(A, Matrix)
        direct = direct_plans(A, self.options)
        if self.options.M == "lu":
            analysis(A)
            return direct
        price = functools.partial(self.price, ready=None, columns=1, solves=1)
        if direct and self.cheapest(direct[:1], price, NEGLIGIBLE)[1] < NEGLIGIBLE:
            return [replace(direct[0], reason="A is small")]
        return [*iterative_plans(A, self.options), *direct]

    @staticmethod
    def _with_double(plan: Plan) -> list[Plan]:
        """Factors in double precision need fewer steps, which pays over many solves."""
        if getattr(plan.preconditioner, "single", False):
            return [plan, replace(plan, preconditioner=Lu())]
        return [plan]


def best_method(A: Matrix, options: Options, columns: int) -> Method:
    """The preconditioner that a solve would start with."""
    strategy = Strategy(A, options)
    price = functools.partial(strategy.price, ready=None, columns=columns, solves=options.solves)
    return strategy.cheapest(strategy.candidates(), price, math.inf)[0].preconditioner


def _key(plan: Plan) -> tuple[Method, bool]:
    return plan.preconditioner, plan.is_stale


def _kind(A: Matrix) -> tuple:
    """The plans for one matrix suit another of the same kind."""
    return A.symmetry, A.sign, A.constraints, A.dtype
