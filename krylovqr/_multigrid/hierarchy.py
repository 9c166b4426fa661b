"""The grids from fine to coarse, and the transfers between them."""

from dataclasses import dataclass, field

import numpy as np

from .._matrix import Symmetry
from .._mpi.shard import Shard
from .grid import Grid

DENSE_ROWS = 1000  # a last level up to this size is inverted, and a larger one smoothed


@dataclass
class Hierarchy:
    """grids[l + 1].A = R[l]·grids[l].A·P[l]."""

    grids: list[Grid]
    P: list[Shard] = field(default_factory=list)
    R: list[Shard] = field(default_factory=list)
    dense_rows: int = DENSE_ROWS
    #: Whether A is known to have slow modes that the coarse levels represent only roughly.
    misses_modes: bool = False

    def extend(self, A: Shard, P: Shard, R: Shard, symmetry: Symmetry) -> None:
        self.grids.append(self.grids[-1].coarsened(A, P, R, symmetry))
        self.P.append(P)
        self.R.append(R)

    def start_from(self, fine: Grid, left: np.ndarray, right: np.ndarray) -> None:
        """Make the hierarchy of diag(left)·A·diag(right) one of A."""
        self.grids[0] = fine
        if self.P:
            P, R = self.P[0], self.R[0]
            self.P[0] = P.scaled(right, P.xp.ones(P.own))
            self.R[0] = R.scaled(R.xp.ones(R.rows), left)
