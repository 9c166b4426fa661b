"""The policy of giving up: compares what each cycle estimated with its true residual."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from .iterate import Iterate
from .system import System

#: A column is given up after this many failed cycles with no real gain between them.
STRIKES = 3
#: A cycle has made a real gain if its reduction, ‖r‖ after / ‖r‖ before, is under this.
REAL_GAIN = 0.5
#: It has made none to speak of if its reduction is over this.
NO_GAIN = 0.99
#: It falls short if true reduction ≥ (estimated reduction)^LEAST_DELIVERED, without a real gain.
LEAST_DELIVERED = 0.25
#: A reduction > 1 − STANDSTILL is rounding error.
STANDSTILL = 1e-12
#: A column has stalled if ln ‖r‖ falls by less than STALL_GAIN in a stretch of at least
#: STALL_CYCLES cycles and STALL_STEPS steps, and it would not finish at that rate.
STALL_GAIN = 0.02
STALL_CYCLES = 10
STALL_STEPS = 200
#: Near the rounding level, a cycle's target reduction is no smaller than eps^STAGE_RANGE.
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
        bound = np.maximum(self.estimated_reduction**LEAST_DELIVERED, REAL_GAIN)
        delivered = self.true_reduction < bound
        return self.still_open & (self.estimated_reduction < NO_GAIN) & ~delivered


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
            gain = (gained - gained_then)[columns]
            needed = np.log(outcome.true_reduction / outcome.target_reduction)
            hopeless |= (gain < STALL_GAIN) & (gain * steps_left / (iterations - then) < needed)
        return hopeless
