"""Moves GMRES's cycles into single precision, where they take half the time, while that is safe.

A cycle gains a digit or two, and needs few more. The solution and the true residual, from which
each cycle starts, stay in double precision, so the accuracy that can be reached is the same.
"""

import numpy as np

from ..._operators import Operator
from ..._orth.protocol import UsersQr
from ..._space import squares_safely
from ..system import System
from .arnoldi import Arnoldi
from .step_size import USABLE_RANGE

#: Smaller blocks spend their time in Python, and would gain nothing.
LEAST_ENTRIES = 50_000
#: The second copy of A's values must be small beside the basis: entries per row, for each column.
MOST_COST = 10
#: How far a cycle's true residual may stray from its estimate, as a share of what it gained.
DRIFT = 0.01


class Precision:
    """It is lowered once at most, and raised again for good at the first sign of harm."""

    def __init__(self, system: System, operator: Operator) -> None:
        options, dtype = system.options, system.B.dtype
        self.space, self.full, self.full_dtype = system.space, operator, dtype
        self.operator = operator  # of the next cycle
        self.single: np.dtype = np.dtype(np.complex64 if dtype.kind == "c" else np.float32)
        self.limit = np.finfo(self.single).eps ** -min(USABLE_RANGE, system.orth._range)
        self.may_lower = (
            options.mixed_precision
            and dtype != self.single
            and not (options.s or options.flexible or options.measure_orthogonality)
            and not isinstance(system.orth, UsersQr)
        )

    @property
    def is_lowered(self) -> bool:
        return self.operator is not self.full

    @property
    def dtype(self) -> np.dtype:
        return self.single if self.is_lowered else self.full_dtype

    def consider_lowering(
        self, arnoldi: Arnoldi, condition: float, aims: np.ndarray, achieved: np.ndarray
    ) -> None:
        """After a cycle whose polynomial vectors had this condition number."""
        width = len(aims)
        if not (
            self.may_lower
            and condition < self.limit / 10
            and (achieved**3 > aims).any()  # over two more cycles to go
            and self.space.n_global * width >= LEAST_ENTRIES
            and self.full.cost <= MOST_COST * width
            and squares_safely(np.abs(arnoldi.H).max(), self.single)
        ):
            return
        self.may_lower, operator = False, self.full.in_precision(self.single)
        if all(self.space.reductions.gather(operator is not None)) and operator is not None:
            self.operator = operator

    def did_harm(
        self, condition: float, aims: np.ndarray, promised: np.ndarray, achieved: np.ndarray
    ) -> bool:
        """Whether a lowered cycle was ill-conditioned, or fell short of its estimate."""
        faithful = achieved <= np.maximum(promised ** (1 - DRIFT), aims)
        return self.is_lowered and not (condition < self.limit and faithful.all())

    def restore(self) -> None:
        self.operator = self.full
