"""Aborts a plan early: as soon as finishing it looks like more work than another."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._solvers.forecast import Forecast
from .._solvers.monitor import Monitor
from .._solvers.system import System

#: A plan on course for no more than this many times its usual steps is left alone.
TOLERATED = 2
#: Residuals stand still for a while before they fall, so a plan gets this share of the next's work.
PATIENCE = 0.25


class WorkBudget(NamedTuple):
    """What an attempt is held to."""

    usual_steps: float
    step_work: float
    next_work: Callable[[], float]  # of the best other plan; may be costly to find
    is_hopeless: Callable[[], bool]  # whether there is proof that no plan can succeed

    def is_exceeded(self, forecast: Forecast) -> bool:
        taken, ahead = forecast.steps_taken, forecast.steps_ahead
        ahead = ahead or forecast.digits_remaining.count(0) - 1  # its estimates have misled it
        if ahead <= 0 or taken + ahead <= TOLERATED * self.usual_steps:
            return False
        if self.is_hopeless():
            return True
        other = self.next_work()
        return taken * self.step_work >= PATIENCE * other and ahead * self.step_work > other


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
