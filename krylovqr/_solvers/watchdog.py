"""The policy of giving up: compares what each cycle estimated with its true residual."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from .iterate import Iterate
from .system import System

#: A column is given up after so many failed cycles with no real gain between them.
STRIKES = 3
#: A cycle that leaves less than the first share of a residual has made a real gain, and one that
#: leaves more than the second has made none to speak of.
REAL_GAIN, NO_GAIN = 0.5, 0.99
#: A cycle falls short if it gains under this share of the digits that it estimated.
PROMISE_KEPT = 0.25
#: A residual has not moved if it changes by less than this share, which is rounding error.
STANDSTILL = 1e-12
#: A column has stalled if it gains less than 2% over this many cycles and steps, and would not
#: finish at that rate.
STALL_GAIN, STALL_CYCLES, STALL_STEPS = 0.02, 10, 200
#: Near the rounding level, one cycle tries for no more than this share of the digits.
STAGE_RANGE = 1 / 3


@dataclass(frozen=True)
class Outcome:
    """How a cycle of GMRES, or a run of CG or MINRES, went for each working column.

    The last three are factors by which the residual was to fall, seemed to fall, and fell.
    """

    columns: np.ndarray
    still_open: np.ndarray
    target_reduction: np.ndarray
    estimated_reduction: np.ndarray
    true_reduction: np.ndarray

    @property
    def fell_short(self) -> np.ndarray:
        kept = self.true_reduction < np.maximum(self.estimated_reduction**PROMISE_KEPT, REAL_GAIN)
        return self.still_open & (self.estimated_reduction < NO_GAIN) & ~kept


class Watchdog:
    def __init__(self, system: System) -> None:
        self.eps = system.eps
        self.strikes, self.near_misses = np.zeros((2, len(system.targets) + 1), int)
        self.trail: deque[tuple[int, np.ndarray]] = deque([(0, np.zeros(len(self.strikes)))])

    def target_reduction(self, iterate: Iterate) -> np.ndarray:
        """The factor by which a cycle should reduce each working column; Inf if it is finished.

        Once an estimate has passed without the true residual, it aims lower, in shorter stages.
        """
        misses = self.near_misses[iterate.columns]
        wanted = iterate.targets[iterate.columns] / iterate.working_norms * REAL_GAIN**misses
        floor = np.where(misses, self.eps**STAGE_RANGE, self.eps)
        return np.where(iterate.working_open, np.maximum(wanted, floor), np.inf)

    def review(self, outcome: Outcome, stuck: np.ndarray | bool = False) -> np.ndarray:
        """The working columns to give up, after a cycle in which some may have been ``stuck``."""
        columns = outcome.columns
        self.near_misses[columns] += outcome.estimated_reduction <= outcome.target_reduction
        self.strikes[columns[outcome.true_reduction < REAL_GAIN]] = 0
        self.strikes[columns] += outcome.fell_short.astype(int) + stuck
        return self.strikes[columns] >= STRIKES

    def stalls(self, outcome: Outcome, iterations: int, steps_left: int) -> np.ndarray:
        """The working columns that stand still, or are too slow ever to finish."""
        columns, trail = outcome.columns, self.trail
        self.strikes[columns] += outcome.true_reduction > 1 - STANDSTILL
        gained = trail[-1][1].copy()  # the logarithm of all reductions so far
        gained[columns] -= np.log(outcome.true_reduction)
        trail.append((iterations, gained))
        while len(trail) > STALL_CYCLES + 1 and iterations - trail[1][0] >= STALL_STEPS:
            trail.popleft()

        hopeless, (then, gained_then) = self.strikes[columns] >= STRIKES, trail[0]
        if len(trail) > STALL_CYCLES and iterations - then >= STALL_STEPS:
            gain, needed = (
                (gained - gained_then)[columns],
                np.log(outcome.true_reduction / outcome.target_reduction),
            )
            hopeless |= (gain < STALL_GAIN) & (gain * steps_left / (iterations - then) < needed)
        return hopeless
