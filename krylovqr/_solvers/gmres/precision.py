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
from .deflation import Deflation
from .options import GmresOptions
from .step_size import USABLE_RANGE

#: Smaller blocks spend their time in Python, and would gain nothing.
LEAST_ENTRIES = 10_000
#: The second copy of A's values must be small beside the basis: entries per row, for each column.
MOST_COST = 10
#: Making that copy pays if the solve is on course for at least this many cycles, the last included.
LEAST_CYCLES = 3
#: The basis must have been this factor better conditioned than single precision is sure to bear.
#: It may then get this factor worse, while the true residual agrees.
HEADROOM = 10
#: How far a cycle's true residual may stray from its estimate, as a share of what it gained.
DRIFT = 0.01
#: The first deflated cycles are the most delicate. So after harm there is one more try, once so
#: many cycles in double precision have let the kept vectors settle.
CHANCES, SETTLING = 2, 3


class Precision:
    """It advises going back at the first sign of harm."""

    def __init__(self, system: System[GmresOptions], cost: float) -> None:
        options, dtype = system.options, system.B.dtype
        self.rows, self.cost = system.space.n_global, cost
        self.single: np.dtype = np.dtype(np.complex64 if dtype.kind == "c" else np.float32)
        self.limit = np.finfo(self.single).eps ** -min(USABLE_RANGE, system.orth._range)
        may_lower = (
            options.mixed_precision
            and dtype != self.single
            and not (options.s or options.flexible or options.measure_orthogonality)
            and not isinstance(system.orth, UsersQr)
        )
        self.chances = CHANCES if may_lower else 0
        self.cycles_to_wait = 0

    def should_lower(self, cycle: Cycle, outcome: Outcome) -> bool:
        """After a cycle in double precision."""
        width, self.cycles_to_wait = len(outcome.target_reduction), max(self.cycles_to_wait - 1, 0)
        pays = bool(
            self.chances
            and not self.cycles_to_wait
            and cycle.condition < self.limit / HEADROOM
            and not _deflates_around_zero(cycle)
            and (outcome.true_reduction**LEAST_CYCLES > outcome.target_reduction).any()
            and self.rows * width >= LEAST_ENTRIES
            and self.cost <= MOST_COST * width
            and squares_safely(np.array(cycle.size), self.single)
        )
        if pays:
            self.chances, self.cycles_to_wait = self.chances - 1, SETTLING
        return pays

    def did_harm(self, cycle: Cycle, outcome: Outcome) -> bool:
        """Whether a lowered cycle was ill-conditioned, fell short, or spoiled deflation."""
        faithful = outcome.true_reduction <= np.maximum(
            outcome.estimated_reduction ** (1 - DRIFT), outcome.target_reduction
        )
        is_sound = cycle.condition < self.limit * HEADROOM and faithful.all()
        if cycle.kept and len(
            Deflation.belied(cycle.kept, outcome.estimated_reduction, outcome.true_reduction)
        ):
            return True
        return not is_sound or _deflates_around_zero(cycle)


def _deflates_around_zero(cycle: Cycle) -> bool:
    """Rounding errors grow into further eigenvectors, which crowd the kept ones out. That slows a
    definite system a little, but stalls an indefinite one, where restarts alone gain nothing."""
    return cycle.kept is not None and cycle.kept.is_indefinite
