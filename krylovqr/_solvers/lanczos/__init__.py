"""What the short recurrences for Hermitian matrices, CG and MINRES, share."""

from .recurrence import Recurrence
from .restarts import LanczosOptions, Restarts

__all__ = ["LanczosOptions", "Recurrence", "Restarts"]
