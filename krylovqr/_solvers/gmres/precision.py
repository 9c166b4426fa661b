"""The policy that moves GMRES's cycles into single precision, where they take half the time.

A cycle gains a digit or two, and needs few more. The solution and the true residual, from which
each cycle starts, stay in double precision, so the accuracy that can be reached is the same.
"""

import numpy as np

from ..._orth.protocol import UsersQr
from ..._space import squares_safely
from ..system import System
from ..watchdog import Outcome
from .algorithm import Cycle
from .options import GmresOptions
from .step_size import USABLE_RANGE

#: Smaller blocks spend their time in Python, and would gain nothing.
LEAST_ENTRIES = 50_000
#: The second copy of A's values must be small beside the basis: entries per row, for each column.
MOST_COST = 10
#: Making that copy pays if the solve is on course for at least this many cycles, the last included.
LEAST_CYCLES = 3
#: The basis must have been this factor better conditioned than single precision needs, and
#: than it was made to be.
HEADROOM = 10
#: How far a cycle's true residual may stray from its estimate, as a share of what it gained.
DRIFT = 0.01


class Precision:
    """It advises lowering once at most, and going back for good at the first sign of harm."""

    def __init__(self, system: System[GmresOptions], cost: float) -> None:
        options, dtype = system.options, system.B.dtype
        self.rows, self.cost = system.space.n_global, cost
        self.single: np.dtype = np.dtype(np.complex64 if dtype.kind == "c" else np.float32)
        self.limit = np.finfo(self.single).eps ** -min(USABLE_RANGE, system.orth._range)
        self.may_lower = (
            options.mixed_precision
            and dtype != self.single
            and not (options.s or options.flexible or options.measure_orthogonality)
            and not isinstance(system.orth, UsersQr)
        )

    def should_lower(self, cycle: Cycle, outcome: Outcome) -> bool:
        """After a cycle in double precision."""
        width = len(outcome.aims)
        pays = bool(
            self.may_lower
            and cycle.condition < min(self.limit, cycle.limit) / HEADROOM
            and not _deflates_around_zero(cycle)
            and (outcome.achieved**LEAST_CYCLES > outcome.aims).any()
            and self.rows * width >= LEAST_ENTRIES
            and self.cost <= MOST_COST * width
            and squares_safely(np.array(cycle.size), self.single)
        )
        self.may_lower &= not pays
        return pays

    def did_harm(self, cycle: Cycle, outcome: Outcome) -> bool:
        """Whether a lowered cycle was ill-conditioned, fell short, or spoiled deflation."""
        faithful = outcome.achieved <= np.maximum(outcome.promised ** (1 - DRIFT), outcome.aims)
        return not (cycle.condition < self.limit and faithful.all()) or _deflates_around_zero(cycle)


def _deflates_around_zero(cycle: Cycle) -> bool:
    """Rounding errors grow into further eigenvectors, which crowd the kept ones out. That slows a
    definite system a little, but stalls an indefinite one, where restarts alone gain nothing."""
    return cycle.kept is not None and cycle.kept.is_indefinite
