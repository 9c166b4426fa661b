"""The V-cycle through a hierarchy, in the precision of the blocks or in single."""

import copy
import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._backends import Backend, Tall, host_backend
from .._backends.host_sparse import SparseArrays, host_sparse, places_in
from .._backends.sparse import HOST_ROWS
from .._backends.types import Product
from .._matrix import Matrix, stored
from .._mpi.shard import Shard
from .._operators import LinearMap, Operator, Procedure
from .._space.reductions import Reductions
from .hierarchy import Hierarchy
from .options import Options

#: Single precision holds entries within this factor of 1, and leaves as much for the blocks.
SINGLE_RANGE = 2.0**56
#: Beyond this condition number, single precision's errors in the slowest modes cost steps.
SINGLE_CONDITION = 1e8
#: With no larger sum of moduli in a row of D⁻¹A, the smoother alone leaves no slow modes.
EASY_GERSHGORIN = 1.8


def cycle_through(
    hierarchy: Hierarchy, given: Matrix, order: np.ndarray | None, options: Options
) -> "Cycle":
    """It empties the hierarchy, so that each level is freed once its lasting form is made."""
    last, fine_rows = hierarchy.grids[-1], hierarchy.grids[0].A.columns
    if is_inverted := last.A.columns <= hierarchy.dense_rows:
        bottom, condition = last.inverse()
    else:
        bottom, condition = last.smoother(), 1
    single = options.mixed_precision and condition <= SINGLE_CONDITION and _suits_single(hierarchy)
    is_fast = not hierarchy.misses_modes and (is_inverted or last.gershgorin <= EASY_GERSHGORIN)

    def kept(S: Shard, rows: int) -> Matrix:
        """A large level may hold only the precision in which the solvers will run the cycle."""
        is_given = S.local is given.array
        is_large = options.rounds_levels and rows > HOST_ROWS and not is_given
        if single and (S.is_on_device or is_large):
            S = S.with_values(S.algebra.converted(S.local.data, _single(S.local.dtype)))
        matrix = stored(S)
        if is_given and not given.is_on_gpu:
            matrix.patterns = given.patterns
        return matrix

    upper, work = [], bottom.entries
    while hierarchy.P:
        grid = hierarchy.grids.pop(0)
        rows, transfers = grid.A.columns, (hierarchy.P, hierarchy.R)
        work += 4 * options.sweeps * grid.A.entries + sum(T[0].entries for T in transfers)
        P, R = (kept(T.pop(0), rows) for T in transfers)
        G, A = kept(grid.smoother(), rows), kept(grid.A, rows)
        G.patterns = A.patterns
        upper.append((A, G, P, R))
    levels: LinearMap = kept(bottom, 0)
    for parts in reversed(upper):
        levels = Level(*parts, levels, options.sweeps)
    return Cycle(levels, order, work / max(fine_rows, 1), is_fast, single, last.A.reductions.comm)


def _suits_single(hierarchy: Hierarchy) -> bool:
    """Whether all levels are in range, and no diagonal is mostly lost to cancellation."""
    grids = hierarchy.grids
    sizes = [g.A.largest(v) for g in grids for v in (g.scale, abs(g.inverse_diagonal))]
    conditions = [g.A.largest(abs(g.scale * g.inverse_diagonal)) for g in grids[1:]]
    return all(x <= SINGLE_RANGE for x in sizes) and all(x <= SINGLE_CONDITION for x in conditions)


def _single(dtype: np.dtype) -> np.dtype:
    return np.dtype(np.complex64 if dtype.kind == "c" else np.float32)


@dataclass(frozen=True)
class Cycle(LinearMap):
    """The levels, which may number the unknowns in an order of their own."""

    levels: LinearMap
    order: np.ndarray | None
    cost: float
    converges_fast: bool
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
        has_few_steps: bool = False,
    ) -> None:
        super().__init__(backend)
        self.has_few_steps = has_few_steps
        self.cycle, self.dtype, self.precision = cycle, dtype, precision
        self.reductions, self.cost = reductions, cycle.cost
        self.converges_fast = cycle.converges_fast
        self.is_queueable = _is_all_matrices(cycle.levels)
        # Most solvers go on to `inexact`, so large levels get double precision only on first use.
        ready, is_optional = cycle.levels, cycle.allows_single and precision != _single(precision)
        while is_optional and isinstance(ready, Level) and ready.rows > HOST_ROWS:
            ready = ready.coarse
        ready.bind(backend, precision, reductions)
        for renumbering in cycle.renumberings:
            renumbering.prepare(backend)

    @functools.cached_property
    def levels(self) -> Operator:
        levels = self.cycle.levels.bind(self.backend, self.precision, self.reductions)
        return levels.for_few_steps() if self.has_few_steps else levels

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
        single = _single(self.dtype)
        if self.precision == single or not self.cycle.allows_single:
            return None
        return self._variant(single, self.has_few_steps)

    def for_few_steps(self) -> Operator:
        return self._variant(self.precision, has_few_steps=True)

    def _variant(self, precision: np.dtype, has_few_steps: bool) -> "_Cycle":
        return _Cycle(
            self.cycle, self.backend, self.dtype, precision, self.reductions, has_few_steps
        )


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


def _is_all_matrices(levels: LinearMap) -> bool:
    """Sparse ones, of one process."""
    if isinstance(levels, Level):
        return all(map(_is_all_matrices, (levels.A, levels.G, levels.P, levels.R, levels.coarse)))
    return isinstance(levels, Matrix) and levels.is_sparse and levels.comm is None


class _VCycle(Procedure):
    converges_fast = True

    def __init__(
        self, level: Level, backend: Backend, dtype: np.dtype, reductions: Reductions
    ) -> None:
        super().__init__(backend)
        parts = level.A, level.G, level.P, level.R, level.coarse
        A, G, P, R, coarse = self.bound = [part.bind(backend, dtype, reductions) for part in parts]
        self.sweeps, self.coarse_rows = level.sweeps, level.R.rows
        below = (R.cost + coarse.cost) * self.coarse_rows / max(level.A.rows, 1)
        self.cost = 2 * self.sweeps * (A.cost + G.cost) + P.cost + below
        self.is_sparse = _is_all_matrices(level)

    @property
    def parts(self) -> list[Any]:
        """The backend's own matrices if all are sparse, and else operators."""
        return [T.matrix if self.is_sparse and T.matrix is not None else T for T in self.bound]

    def run(self, B: Tall, X: Tall) -> None:
        """The backend gets sparse products together, so that it can launch small ones as one."""
        if self.is_sparse:
            return self.backend.products(self.steps(B, X))
        for A, source, out, alpha, Y in self.steps(B, X):
            A.apply(source, out, alpha, () if Y is None else [(1, Y)])

    def for_few_steps(self) -> Operator:
        """R serves once a cycle, and its long rows gain least from a copy."""
        plain, (A, G, P, R, coarse) = copy.copy(self), self.bound
        plain.bound = [A, G, P, R.for_few_steps(), coarse.for_few_steps()]
        return plain

    def steps(self, B: Tall, X: Tall) -> list[Product]:
        (A, G, P, R, coarse), residual = self.parts, self.workspace("residual", B)
        coarse_B = self.workspace("coarse B", B, self.coarse_rows)
        coarse_X = self.workspace("coarse X", B, self.coarse_rows)
        find_residual = A, X, residual, -1, B
        sweep = [find_residual, (G, residual, X, 1, X)]  # X += G·(B − A·X)
        is_inlined = self.is_sparse and isinstance(coarse, _VCycle)
        return [
            (G, B, X, 1, None),  # the first sweep starts from X = 0
            *sweep * (self.sweeps - 1),
            find_residual,
            (R, residual, coarse_B, 1, None),
            *(
                coarse.steps(coarse_B, coarse_X)
                if is_inlined
                else [(coarse, coarse_B, coarse_X, 1, None)]
            ),
            (P, coarse_X, X, 1, X),
            *sweep * self.sweeps,
        ]
