"""What shapes a hierarchy and its cycle."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._matrix import Symmetry

COARSE_ROWS = 200  # by default, coarsening ends here
MOST_LEVELS = 20
#: PyAMG's options that may differ from level to level.
PER_LEVEL = ("strength", "aggregate", "smooth", "improve_candidates")


@dataclass(frozen=True)
class Options:
    B: np.ndarray | None = None  # near-null vectors of A
    BH: np.ndarray | None = None  # and of its adjoint
    symmetry: Symmetry | None = None
    max_levels: int = MOST_LEVELS
    max_coarse: int | None = None  # in nodes
    sweeps: int = 1
    mixed_precision: bool = True
    #: Those that only PyAMG's set-up can honour, and the size of a node in it.
    for_pyamg: dict[str, Any] = field(default_factory=dict)
    block_size: int = 1
    #: A solver of PyAMG's, whose hierarchy is taken over.
    ready: Any = None
    #: Whether only solvers will apply the cycle, so that it may be stored in single precision.
    rounds_levels: bool = False

    def in_order(self, order: np.ndarray | None) -> "Options":
        B, BH = (V if V is None or order is None else V[order] for V in (self.B, self.BH))
        return replace(self, B=B, BH=BH)

    def is_coarse_enough(self, rows: int, nodes: int) -> bool:
        return rows <= COARSE_ROWS if self.max_coarse is None else rows <= self.max_coarse * nodes
