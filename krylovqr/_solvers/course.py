"""Predicts how many steps a solve still needs, from how its residuals have fallen."""

import math

import numpy as np

from .system import System

#: Rates are not judged over fewer steps than this.
LEAST_STEPS = 8


class Course:
    def __init__(self, system: System) -> None:
        self.goals = np.maximum(system.targets, system.eps * system.b_norms)
        self.lacking: list[float] = []  # the fewest digits that the slowest column has lacked

    def note(self, norms: np.ndarray) -> None:
        """A row of residual norms for the start, and then for each step."""
        digits = np.log10(np.fmax(norms / self.goals, 1)).max(axis=1, initial=0)
        self.lacking += np.fmin.accumulate([*self.lacking[-1:], *digits])[-len(digits) :].tolist()

    @property
    def steps_taken(self) -> int:
        return len(self.lacking) - 1

    @property
    def steps_ahead(self) -> float:
        """At the rate of the later half of the steps; 0 while it is too early to say."""
        taken, lacking = self.steps_taken, self.lacking
        if taken < LEAST_STEPS or not lacking[-1]:
            return 0
        rate = (lacking[taken // 2] - lacking[-1]) / (taken - taken // 2)
        return lacking[-1] / rate if rate > 0 else math.inf
