"""Compares what each cycle promised with its true residual, and gives up on hopeless columns."""

from collections import deque

import numpy as np

from .iterate import Iterate

STRIKES = 3
#: A column has stalled if it gains less than 2% over this many cycles and steps, and would not
#: finish at that rate.
STALL_GAIN, STALL_CYCLES, STALL_STEPS = 0.02, 10, 200


class Watchdog:
    def __init__(self, iterate: Iterate) -> None:
        self.iterate, self.eps = iterate, iterate.system.eps
        self.strikes = np.zeros(len(iterate.norms), int)
        self.near_misses = np.zeros(len(iterate.norms), int)
        self.trail = deque([(0, iterate.norms.copy())])

    def aims(self) -> np.ndarray:
        """The factor by which a cycle should reduce each working column; Inf if it is finished.

        Once an estimate has passed without the true residual, it aims lower, in shorter stages.
        """
        columns = self.iterate.columns
        misses = self.near_misses[columns]
        wanted = self.iterate.targets[columns] / self.iterate.norms[columns] * 0.5**misses
        floor = np.where(misses, self.eps ** (1 / 3), self.eps)
        return np.where(self.iterate.open[columns], np.maximum(wanted, floor), np.inf)

    def review(self, aims: np.ndarray, promised: np.ndarray, achieved: np.ndarray) -> np.ndarray:
        """Judge a cycle by its reduction factors. Returns the columns that fell well short."""
        columns = self.iterate.columns
        short = (promised < 0.99) & ~(achieved < np.maximum(promised**0.25, 0.5))
        short &= self.iterate.open[columns]
        self.near_misses[columns] += promised <= aims
        self.strikes[columns[achieved < 0.5]] = 0
        self.strike(short)
        return short

    def strike(self, failed: np.ndarray) -> None:
        self.strikes[self.iterate.columns[failed]] += 1
        self.iterate.open &= self.strikes < STRIKES

    def end_stalls(self, iterations: int, steps_left: int) -> None:
        norms, trail = self.iterate.norms, self.trail
        self.strike((norms > trail[-1][1] * (1 - 1e-12))[self.iterate.columns])
        trail.append((iterations, norms.copy()))
        while len(trail) > STALL_CYCLES + 1 and iterations - trail[1][0] >= STALL_STEPS:
            trail.popleft()
        then, old_norms = trail[0]
        if len(trail) > STALL_CYCLES and iterations - then >= STALL_STEPS:
            gain = np.log(old_norms / norms)
            reachable = gain * steps_left / (iterations - then)
            too_slow = reachable < np.log(norms / self.iterate.targets)
            self.iterate.open &= ~((gain < STALL_GAIN) & too_slow)
