"""The policy of dropping a plan: as soon as finishing it looks like more work than another."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._solvers.monitor import Monitor
from .._solvers.system import System

#: Rates are not judged over fewer steps than this.
LEAST_STEPS = 8
#: A plan on course for no more than this many times its usual steps is left alone.
TOLERATED = 2
#: Residuals stand still for a while before they fall, so a plan gets this share of a rival's work.
PATIENCE = 0.25


class Terms(NamedTuple):
    """What an attempt is held to."""

    usual_steps: float
    step_work: float
    rival_work: Callable[[], float]  # of the best other plan; may be costly to find


class Referee(Monitor):
    """One monitor for all attempts of a solve, so that steps and history run on through them."""

    def __init__(self, system: System, progress: bool) -> None:
        super().__init__(system, None, progress)
        self.rows: list[np.ndarray] = []
        self.begin(system, None)

    def begin(self, system: System, terms: Terms | None) -> None:
        self.system, self.terms, self.has_dropped = system, terms, False
        self.bar = None

    def start(self, norms: np.ndarray) -> None:
        self.latest = norms.copy()
        self.rows = self.rows or [self.latest[None]]
        self.digits: list[float] = []  # that the slowest column has still lacked, at best
        self._note(self.latest[None])

    @property
    def steps_left(self) -> int:
        return 0 if self.has_dropped else super().steps_left

    def steps(self, columns: np.ndarray, estimates: np.ndarray) -> None:
        super().steps(columns, estimates)
        if self.terms is not None:
            self._note(self.rows[-1])
            self.has_dropped |= self._is_losing(self.terms)

    def _note(self, norms: np.ndarray) -> None:
        system = self.system
        goals = np.maximum(system.targets, system.eps * system.b_norms)
        lacking = np.log10(np.fmax(norms[:, :-1] / goals, 1)).max(axis=1, initial=0)
        best = np.fmin.accumulate([*self.digits[-1:], *lacking])
        self.digits += best[-len(lacking) :].tolist()

    def _is_losing(self, terms: Terms) -> bool:
        taken = len(self.digits) - 1
        if taken < LEAST_STEPS or not self.digits[-1]:
            return False
        rate = (self.digits[taken // 2] - self.digits[-1]) / (taken - taken // 2)
        left = self.digits[-1] / rate if rate > 0 else math.inf
        if taken + left <= TOLERATED * terms.usual_steps:
            return False
        rival = terms.rival_work()
        return taken * terms.step_work >= PATIENCE * rival and left * terms.step_work > rival
