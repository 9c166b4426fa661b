"""The V-cycle through a hierarchy, in the precision of the blocks or in single."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._backends import Backend, Tall, host_backend
from .._backends.host_sparse import SparseArrays, host_sparse, places_in
from .._matrix import Matrix, stored
from .._operators import LinearMap, Operator, Procedure
from .._space.reductions import Reductions
from .hierarchy import Hierarchy

#: Single precision holds entries within this factor of 1, and leaves as much for the blocks.
SINGLE_RANGE = 2.0**56
#: Beyond this condition number, single precision's errors in the slowest modes cost steps.
SINGLE_CONDITION = 1e8
#: With no larger sum of moduli in a row of D⁻¹A, the smoother alone leaves no slow modes.
EASY_GERSHGORIN = 1.8


def cycle_through(
    hierarchy: Hierarchy, sweeps: int, order: np.ndarray | None, mixed_precision: bool
) -> "Cycle":
    *upper, last = hierarchy.grids
    if is_inverted := last.A.columns <= hierarchy.dense_rows:
        bottom, condition = last.inverse()
    else:
        bottom, condition = last.smoother(), 1
    levels: LinearMap = stored(bottom)
    work = bottom.entries
    for grid, P, R in reversed(list(zip(upper, hierarchy.P, hierarchy.R, strict=True))):
        A, G, up, down = map(stored, (grid.A, grid.smoother(), P, R))
        levels = Level(A, G, up, down, levels, sweeps)
        work += 4 * sweeps * grid.A.entries + P.entries + R.entries
    single = mixed_precision and condition <= SINGLE_CONDITION and _suits_single(hierarchy)
    fine = hierarchy.grids[0].A
    cost = work / max(fine.columns, 1)
    strong = not hierarchy.misses_modes and (is_inverted or last.gershgorin <= EASY_GERSHGORIN)
    return Cycle(levels, order, cost, strong, single, fine.reductions.comm)


def _suits_single(hierarchy: Hierarchy) -> bool:
    """Whether all levels are in range, and no diagonal is mostly lost to cancellation."""
    worst = np.zeros(1)
    for grid in hierarchy.grids:
        worst = np.maximum(worst, grid.scale.max(initial=0) / SINGLE_RANGE)
        worst = np.maximum(worst, abs(grid.inverse_diagonal).max(initial=0) / SINGLE_RANGE)
    for grid in hierarchy.grids[1:]:
        condition = abs(grid.scale * grid.inverse_diagonal).max(initial=0)
        worst = np.maximum(worst, condition / SINGLE_CONDITION)
    return bool(hierarchy.grids[0].A.reductions.max(worst) <= 1)


@dataclass(frozen=True)
class Cycle(LinearMap):
    """The levels, which may number the unknowns in an order of their own."""

    levels: LinearMap
    order: np.ndarray | None
    cost: float
    strong: bool
    allows_single: bool
    comm: Any = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.levels.shape

    def bind(self, backend: Backend, dtype: np.dtype, reductions: Reductions) -> Operator:
        if self.comm is not None and not reductions.spans(self.comm):
            raise ValueError("amg(A, coupled=True) must be applied on the ranks that hold A")
        return _Cycle(self, backend, np.dtype(dtype), np.dtype(dtype), reductions)

    def adjoint(self) -> "Cycle":
        return replace(self, levels=self.levels.adjoint())

    @functools.cached_property
    def renumberings(self) -> tuple["_Renumbering", "_Renumbering"]:
        """Into the levels' order, and back."""
        back = self.order if self.order is None else places_in(self.order, len(self.order))
        return _Renumbering(self.order), _Renumbering(back)


class _Renumbering:
    """Copies a block's rows in some order, and perhaps to another precision."""

    def __init__(self, rows: np.ndarray | None) -> None:
        self.rows = rows
        self.uploaded: dict[Backend, Tall] = {}

    def prepare(self, backend: Backend) -> None:
        if self.rows is not None and backend not in self.uploaded:
            self.uploaded[backend] = backend.asarray(self.rows)

    def apply(self, backend: Backend, X: Tall, out: Tall) -> None:
        if self.rows is None:
            backend.copy(X, out)
        else:
            arrays = host_sparse() if backend is host_backend() else SparseArrays()
            arrays.take_rows(X, self.uploaded[backend], out)

    def __reduce__(self) -> tuple[type, tuple[np.ndarray | None]]:
        return _Renumbering, (self.rows,)


class _Cycle(Procedure):
    """It takes blocks of ``dtype``, and computes in ``precision``."""

    def __init__(
        self,
        cycle: Cycle,
        backend: Backend,
        dtype: np.dtype,
        precision: np.dtype,
        reductions: Reductions,
    ) -> None:
        super().__init__(backend)
        self.cycle, self.dtype, self.precision = cycle, dtype, precision
        self.reductions, self.cost, self.strong = reductions, cycle.cost, cycle.strong
        self.levels = cycle.levels.bind(backend, precision, reductions)
        for renumbering in cycle.renumberings:
            renumbering.prepare(backend)

    def run(self, B: Tall, X: Tall) -> None:
        if self.cycle.order is None and self.precision == self.dtype:
            return self.levels.apply(B, X)
        inward, outward = self.cycle.renumberings
        inner_B, inner_X = (self.workspace(name, B, dtype=self.precision) for name in "BX")
        inward.apply(self.backend, B, inner_B)
        self.levels.apply(inner_B, inner_X)
        outward.apply(self.backend, inner_X, X)

    def in_precision(self, dtype: np.dtype) -> Operator | None:
        if np.dtype(dtype).itemsize < self.dtype.itemsize and not self.cycle.allows_single:
            return None
        return self.cycle.bind(self.backend, dtype, self.reductions)

    def inexact(self) -> Operator | None:
        single = np.dtype(np.complex64 if self.dtype.kind == "c" else np.float32)
        if self.precision == single or not self.cycle.allows_single:
            return None
        return _Cycle(self.cycle, self.backend, self.dtype, single, self.reductions)


@dataclass(frozen=True)
class Level(LinearMap):
    """A matrix, its smoother G, the transfers P and R, and the cycle on the levels below."""

    A: Matrix
    G: LinearMap
    P: Matrix
    R: Matrix
    coarse: LinearMap
    sweeps: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.A.shape

    def bind(self, backend: Backend, dtype: np.dtype, reductions: Reductions) -> Operator:
        return _VCycle(self, backend, dtype, reductions)

    def adjoint(self) -> "Level":
        A, P, R = (matrix.adjoint() for matrix in (self.A, self.R, self.P))
        return Level(A, self.G.adjoint(), P, R, self.coarse.adjoint(), self.sweeps)


class _VCycle(Procedure):
    strong = True

    def __init__(
        self, level: Level, backend: Backend, dtype: np.dtype, reductions: Reductions
    ) -> None:
        super().__init__(backend)
        parts = level.A, level.G, level.P, level.R, level.coarse
        self.A, self.G, self.P, self.R, self.coarse = (
            part.bind(backend, dtype, reductions) for part in parts
        )
        self.sweeps, self.coarse_rows = level.sweeps, level.R.rows
        below = (self.R.cost + self.coarse.cost) * self.coarse_rows / max(level.A.rows, 1)
        self.cost = 2 * self.sweeps * (self.A.cost + self.G.cost) + self.P.cost + below

    def run(self, B: Tall, X: Tall) -> None:
        coarse_B = self.workspace("coarse B", B, self.coarse_rows)
        coarse_X = self.workspace("coarse X", B, self.coarse_rows)
        self.G.apply(B, X)  # the first sweep starts from X = 0
        self._smooth(B, X, self.sweeps - 1)
        self.R.apply(self._residual(B, X), coarse_B)
        self.coarse.apply(coarse_B, coarse_X)
        self.P.apply(coarse_X, X, 1, [(1, X)])
        self._smooth(B, X, self.sweeps)

    def _smooth(self, B: Tall, X: Tall, sweeps: int) -> None:
        for _ in range(sweeps):
            self.G.apply(self._residual(B, X), X, 1, [(1, X)])  # X += G·(B − A·X)

    def _residual(self, B: Tall, X: Tall) -> Tall:
        residual = self.workspace("residual", B)
        self.A.apply(X, residual, -1, [(1, B)])
        return residual
