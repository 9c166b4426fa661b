"""What the short recurrences for Hermitian matrices, CG and MINRES, share."""

from .recurrence import Recurrence
from .restarts import LanczosOptions, run_until_solved

__all__ = ["LanczosOptions", "Recurrence", "run_until_solved"]
