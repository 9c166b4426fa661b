"""The policy for a cycle whose H is nearly singular: A may be so, or may only have huge entries.

Huge entries put a step's rounding error where the next cycle removes it, so the step is taken even
if the residual rises. A singular A blows x up until no residual can be computed from it.
"""

import numpy as np

from ..iterate import Iterate
from ..system import System
from ..watchdog import REAL_GAIN, STRIKES
from .algorithm import Cycle
from .least_squares import SWAMPED


class Rank:
    def __init__(self, system: System) -> None:
        self.system = system
        self.is_cautious = False  # as `LeastSquares` has it
        self.best = np.append(system.b_norms, 0)  # the least residual of each column so far
        self.unverified_steps = np.zeros(len(self.best), int)  # since that last fell

    def wanted(self, cycle: Cycle, iterate: Iterate, has_fallen: np.ndarray) -> np.ndarray:
        """The columns that should move on to the cycle's x, which is ``iterate.trial``."""
        is_unverified = iterate.working_open & (cycle.amplification * self.system.eps > SWAMPED)
        if self.is_cautious or not is_unverified.any():
            return has_fallen
        self.unverified_steps[iterate.norms < REAL_GAIN * self.best] = 0
        self.best = np.minimum(self.best, iterate.norms)
        self.unverified_steps[iterate.columns] += is_unverified
        is_clear = self.system.rounding_level(iterate.trial) < SWAMPED * iterate.working_norms
        is_lost = is_unverified & ~(is_clear & (self.unverified_steps[iterate.columns] <= STRIKES))
        self.is_cautious = bool(is_lost.any())
        return (has_fallen | is_unverified) & ~is_lost
