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

#: Blocks of fewer entries spend their time in Python, and would gain nothing.
LEAST_ENTRIES = 10_000
#: A second copy of A's values must be small beside the basis: entries per row ≤ MOST_COST·columns.
MOST_COST = 10
#: Making that copy pays if the solve is on course for at least this many cycles, the last included.
LEAST_CYCLES = 3
#: Long panels start in single precision if κ < limit / HEADROOM, where the limit is what the
#: orthogonalizer bears there. They go on while κ < limit·HEADROOM, and the true residual agrees.
HEADROOM = 10
#: In groups of this many columns even one step's Gram-Schmidt is bound by arithmetic. Classical
#: steps in single precision then cost what one long panel does in double, and half of short ones.
WIDE_GROUP = 8
#: A cycle is faithful if its true reduction ≤ (estimated reduction)^(1 − DRIFT).
DRIFT = 0.01
#: How often single precision is tried.
CHANCES = 2
#: The first deflated cycles are the most delicate. So after harm, this many in double precision
#: let the kept vectors settle.
SETTLING = 3


class Precision:
    """It advises going back at the first sign of harm."""

    def __init__(self, system: System[GmresOptions], cost: float) -> None:
        options, dtype = system.options, system.B.dtype
        self.rows, self.cost = system.space.n_global, cost
        self.single: np.dtype = np.dtype(np.complex64 if dtype.kind == "c" else np.float32)
        self.limit = np.finfo(self.single).eps ** -system.orth._range
        may_lower = (
            options.mixed_precision
            and dtype != self.single
            and not (options.s or options.flexible or options.measure_orthogonality)
            and not isinstance(system.orth, UsersQr)
        )
        self.chances = CHANCES if may_lower else 0
        self.cycles_to_wait = 0
        self.bears_long_panels = True

    def should_lower(self, cycle: Cycle, reduction: np.ndarray, width: int, b: int) -> bool:
        """After a cycle in double precision, which reduced its residuals by these factors."""
        self.cycles_to_wait = max(self.cycles_to_wait - 1, 0)
        self.bears_long_panels = cycle.condition < self.limit / HEADROOM
        pays = bool(
            self.chances
            and not self.cycles_to_wait
            and (self.bears_long_panels or b >= WIDE_GROUP)
            and not _deflates_around_zero(cycle)
            and (reduction**LEAST_CYCLES > cycle.target_reduction).any()
            and self.rows * width >= LEAST_ENTRIES
            and self.cost <= MOST_COST * width
            and squares_safely(np.array(cycle.size), self.single)
        )
        if pays:
            self.chances, self.cycles_to_wait = self.chances - 1, SETTLING
        return pays

    def did_harm(self, cycle: Cycle, outcome: Outcome) -> bool:
        """Whether a lowered cycle was ill-conditioned, fell short, or spoiled deflation."""
        estimated, true = outcome.estimated_reduction, outcome.true_reduction
        if not self.bears_long_panels:  # classical steps risk no more than their kept vectors
            return bool(outcome.fell_short.any()) or _deflates_around_zero(cycle)
        faithful = true <= np.maximum(estimated ** (1 - DRIFT), outcome.target_reduction)
        is_sound = cycle.condition < self.limit * HEADROOM and faithful.all()
        if cycle.kept and len(Deflation.mismatched_groups(cycle.kept, estimated, true)):
            return True
        return not is_sound or _deflates_around_zero(cycle)


def _deflates_around_zero(cycle: Cycle) -> bool:
    """Rounding errors grow into further eigenvectors, which crowd the kept ones out. That slows a
    definite system a little, but stalls an indefinite one, where restarts alone gain nothing."""
    return cycle.kept is not None and cycle.kept.is_indefinite
