"""What the short recurrences for Hermitian matrices, CG and MINRES, share."""

from .recurrence import Recurrence
from .restarts import LanczosOptions, run_until_solved
from .run import Run

__all__ = ["LanczosOptions", "Recurrence", "Run", "run_until_solved"]
