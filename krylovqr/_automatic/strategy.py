"""The plans for one matrix, which of them comes next, and the set-up that is worth keeping."""

import math
from dataclasses import dataclass, field, replace

from .._matrix import Matrix
from .._operators import LinearMap
from . import work
from .attempt import Findings
from .plan import Plan

#: A factorization is sure to work, so it is preferred at up to this many times another plan's work.
RISK = 2
#: And at up to this much in any case, which is some milliseconds.
NEGLIGIBLE = 3e7
#: Its cost is estimated beforehand only if that is this share of the solve, or of a negligible one.
ESTIMATE_SHARE = 0.1
#: Beside a GPU, work on the host counts this many times.
HOST_PENALTY = 20


@dataclass(frozen=True)
class SetUp:
    """A plan with its M. If that was built for an earlier A, it is stale."""

    plan: Plan
    M: LinearMap | None
    is_stale: bool = False
    work: float = 0  # of building it
    work_per_digit: float | None = None  # and column, while it was fresh
    spent: float = 0  # on solves with it
    lost: float = 0  # of that, by its being stale
    findings: Findings = field(default_factory=Findings)

    def after(self, spent: float, digits: float) -> "SetUp":
        """After a solve that gained so many digits, in all columns together."""
        rate = self.work_per_digit
        if self.is_stale:
            lost = max(spent - (rate or math.inf) * digits, 0) if digits else 0
            return replace(self, spent=self.spent + spent, lost=self.lost + lost)
        rate = rate or (spent / digits if digits else None)
        return replace(self, spent=self.spent + spent, work_per_digit=rate)

    @property
    def still_pays(self) -> bool:
        return self.lost < self.work


class Strategy:
    """Threads may share it: ``kept`` is only ever replaced whole."""

    def __init__(self, plans: list[Plan], A: Matrix | None, on_gpu: bool) -> None:
        """Without a matrix to price them on, the plans are tried as they stand."""
        self.plans, self.A, self.on_gpu = plans, A, on_gpu
        self.kept: SetUp | None = None

    def inherit(self, kept: SetUp, earlier: Matrix) -> None:
        """Try a costly set-up for an earlier matrix first."""
        if self.A and kept.plan.preconditioner.name not in ("none", "jacobi"):
            plan = replace(kept.plan, reason="the set-up for an earlier A still pays")
            cost = kept.work if kept.is_stale else kept.plan.set_up_work(earlier)
            self.kept = replace(kept, plan=plan, is_stale=True, work=cost, spent=0)

    def queue(self, kept: SetUp | None) -> list[Plan]:
        if kept is None or (kept.is_stale and not kept.still_pays):
            return list(self.plans)
        if kept.is_stale or kept.plan not in self.plans:
            return [kept.plan, *(p for p in self.plans if kept.is_stale or not p.is_direct)]
        return [kept.plan, *self.plans[self.plans.index(kept.plan) + 1 :]]

    def take_next(
        self, queue: list[Plan], kept: SetUp | None, columns: int, has_failed: bool
    ) -> Plan:
        """The first of the queue, unless a factorization is less work."""
        A, first = self.A, queue[0]
        direct = next((plan for plan in queue if plan.is_direct), first)
        if A is None or direct is first:
            return queue.pop(0)
        is_ready = kept is not None and kept.plan is first
        solving, spent = first.solve_work(A, columns), kept.spent if kept and is_ready else 0
        expected = solving + (0 if is_ready else first.set_up_work(A))
        if self.on_gpu and not (first.preconditioner.is_on_host or has_failed):
            return queue.pop(0)
        affordable = ESTIMATE_SHARE * max(expected + spent, RISK * NEGLIGIBLE)
        if has_failed or work.ESTIMATE * A.entries <= affordable:
            # What it would have saved so far, it is likely to save again.
            saving = spent * (1 - direct.solve_work(A, columns) / solving)
            bound = expected + saving if is_ready else max(RISK * expected, NEGLIGIBLE)
            bound *= HOST_PENALTY if self._is_penalized(first) else 1
            if self._work(direct, columns) <= bound:
                return queue.pop(queue.index(direct))
        return queue.pop(0)

    def next_work(self, queue: list[Plan], columns: int) -> float:
        """That of the best candidate that is left."""
        candidates = (plan for plan in queue if not plan.is_fallback)
        return min((self._work(plan, columns) for plan in candidates), default=math.inf)

    def _work(self, plan: Plan, columns: int) -> float:
        assert self.A is not None
        total = plan.set_up_work(self.A) + plan.solve_work(self.A, columns)
        return HOST_PENALTY * max(total, NEGLIGIBLE) if self._is_penalized(plan) else total

    def _is_penalized(self, plan: Plan) -> bool:
        return self.on_gpu and plan.preconditioner.is_on_host
