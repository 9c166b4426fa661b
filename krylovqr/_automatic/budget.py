"""Aborts a plan early: as soon as finishing it looks like more work than another."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._solvers.forecast import Forecast
from .._solvers.monitor import Monitor
from .._solvers.system import System

#: A plan on course for no more than this many times its expected steps is not suspected.
TOLERATED = 2
#: Residuals stand still for a while before they fall, so a plan gets this share of the next's work.
PATIENCE = 0.25


@dataclass
class WorkBudget:
    """What an attempt is held to."""

    expected_steps: float
    step_work: float
    set_up_work: float
    next_work: Callable[[float], float]  # the least of any other plan, exact under that bound
    is_hopeless: Callable[[], bool]  # whether there is proof that no plan can succeed
    least_other: float = 0  # no other plan takes less

    def is_exceeded(self, forecast: Forecast) -> bool:
        """For the next plan's work W: has it spent W/4 and would need W more, or W and W/4?"""
        taken, ahead = forecast.steps_taken, forecast.steps_ahead
        ahead = ahead or forecast.digits_remaining.count(0) - 1  # its estimates have misled it
        if ahead <= 0:
            return False
        if taken + ahead > TOLERATED * self.expected_steps and self.is_hopeless():
            return True
        less, more = sorted([self.set_up_work + taken * self.step_work, ahead * self.step_work])
        bound = min(more, less / PATIENCE)
        if self.least_other < bound:
            self.least_other = self.next_work(bound)
        return self.least_other < bound


class EarlyAbort(Monitor):
    """One monitor for all attempts of a solve, so that steps and history run on through them."""

    def __init__(self, system: System, progress: bool) -> None:
        super().__init__(system, None, progress)
        self.rows: list[np.ndarray] = []

    def begin(self, system: System, budget: WorkBudget | None) -> None:
        self.system = system
        self.watch(budget.is_exceeded if budget else None)

    def start(self, norms: np.ndarray) -> None:
        self.latest = norms.copy()
        self.rows = self.rows or [self.latest[None]]
