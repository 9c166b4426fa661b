"""Predicts how many steps a solve still needs, from how its residuals have fallen."""

import math

import numpy as np

from .system import System

#: Rates are not judged over fewer steps than this.
LEAST_STEPS = 8


class Forecast:
    def __init__(self, system: System) -> None:
        self.goals = np.maximum(system.targets, system.eps * system.b_norms)
        #: For each step, log₁₀(residual / goal) of the slowest column, at its least so far.
        self.digits_remaining: list[float] = []

    def note(self, norms: np.ndarray) -> None:
        """A row of residual norms for the start, and then for each step."""
        digits = np.log10(np.fmax(norms / self.goals, 1)).max(axis=1, initial=0)
        least = np.fmin.accumulate([*self.digits_remaining[-1:], *digits])
        self.digits_remaining += least[-len(digits) :].tolist()

    @property
    def steps_taken(self) -> int:
        return len(self.digits_remaining) - 1

    @property
    def steps_ahead(self) -> float:
        """At the rate of the later half of the steps; 0 while it is too early to say."""
        taken, digits = self.steps_taken, self.digits_remaining
        if taken < LEAST_STEPS or not digits[-1]:
            return 0
        rate = (digits[taken // 2] - digits[-1]) / (taken - taken // 2)
        return digits[-1] / rate if rate > 0 else math.inf
