"""Restarted block GMRES in s-step form. With s = 1 and one group it is the textbook method."""

from dataclasses import dataclass

import numpy as np

from ..._backends import Small, Tall
from ..._space import divisors
from ..._space.small import column_norms
from ..groups import balanced, padded_width, worth_narrowing
from ..iterate import Iterate
from ..monitor import Monitor
from ..result import Status
from ..system import System
from ..watchdog import Watchdog
from .arnoldi import Arnoldi
from .deflation import Kept, harmonic_space
from .panels import Panels
from .precision import Precision

#: ``keep="auto"`` deflates once plain restarts are on course for this many more cycles.
SLOW_CYCLES = 8


@dataclass(frozen=True)
class GmresOptions:
    """None stands for "auto"."""

    restart: int
    keep: int | None
    s: int | None
    basis: str = "newton"
    flexible: bool = False
    mixed_precision: bool = False
    measure_orthogonality: bool = False
    left: bool = False  # the side of the preconditioner
    ends_stalls: bool = True


def gmres(system: System[GmresOptions], iterate: Iterate, monitor: Monitor) -> Status | None:
    solver = Gmres(system, iterate, monitor)
    while iterate.open.any() and monitor.steps_left:
        try:
            solver.cycle()
        except FloatingPointError:
            if not solver.precision.is_lowered:
                return Status.NOT_FINITE
            solver.start_over_in_full_precision()
    return Status.SINGULAR if solver.looks_singular else None


class Gmres:
    def __init__(self, system: System[GmresOptions], iterate: Iterate, monitor: Monitor) -> None:
        self.system, self.options = system, system.options
        self.iterate, self.monitor, self.watchdog = iterate, monitor, Watchdog(iterate)
        A, M, options, n = system.A, system.M, system.options, system.space.n_global
        self.left = M if options.left else None
        self.right = None if options.left else M
        self.operator = A if M is None else M.after(A) if options.left else A.after(M)

        unsolved = np.flatnonzero(iterate.open)
        b = system.stats.block_size = min(_block_size(system, len(unsolved)), len(unsolved), n)
        iterate.focus(unsolved, padded_width(len(unsolved), b))
        restart = max(min(options.restart, system.maxiter, n), 1)
        flexible = options.flexible and M is not None
        width = len(iterate.columns)
        memory = _basis(system, restart + 1 + flexible * restart, width)
        self.arnoldi = Arnoldi(system, memory, restart, width, b, system.B.dtype)
        self.precision = Precision(system, self.operator)

        s = min(options.s, restart) if options.s else 1 if flexible else None
        self.panels = Panels(system, self.operator, s, monitor)
        self.keep = min(options.keep or 0, restart - 1)
        self.kept: Kept | None = None
        self.norms = self._minimized_norms()
        self.looks_singular = False

    def cycle(self) -> None:
        iterate, arnoldi, monitor, b = self.iterate, self.arnoldi, self.monitor, self.arnoldi.b
        aims, before = self.watchdog.aims(), self.norms
        r = iterate.trial if self.left else iterate.r

        arnoldi.start(r, before, self.kept, scratch=iterate.trial)  # r = Q·g
        used = self.panels.fill(arnoldi, iterate.columns, before, aims)  # A·Q[:-1] = Q·H
        y, promised = arnoldi.least_squares.solve(used * b)  # min ‖g − H·y‖
        singular = np.repeat(arnoldi.least_squares.rank < used * b, b)
        self._record_statistics()
        self.kept = self._vectors_to_keep(y, aims, promised, singular)
        self._propose(y, before * np.isfinite(aims))  # x + M·Q[:-1]·y
        iterate.accept(only_if_better=not self.left)
        monitor.cycle_done(iterate.solution)

        if iterate.open.any() and monitor.steps_left:
            self.norms = self._minimized_norms()
            achieved = np.where(before > 0, self.norms / before, 0)
            self._review(aims, promised, achieved, singular)
            self._drop_kept(~(np.abs(achieved - promised) <= 1e-3 * promised))
            self._reshape()

    def start_over_in_full_precision(self) -> None:
        self._restore_precision()
        self._reshape()

    def _restore_precision(self) -> None:
        """What the last cycle passed on is suspect too."""
        self.precision.restore()
        self.panels.step_size.forget_cuts()
        self.kept = None

    def _minimized_norms(self) -> np.ndarray:
        """Those of r; or, on the left, those of M·r, which is left in ``trial``."""
        iterate = self.iterate
        if not self.left:
            return iterate.norms[iterate.columns]
        self.left.apply(iterate.r, iterate.trial)
        return self.system.space.norms(iterate.trial)

    def _vectors_to_keep(
        self, y: Small, aims: np.ndarray, promised: np.ndarray, singular: np.ndarray
    ) -> Kept | None:
        arnoldi, unfinished = self.arnoldi, promised > aims
        if y.shape[1] < arnoldi.capacity * arnoldi.b or not unfinished.any():
            return None
        if self.options.keep is None and (promised**SLOW_CYCLES > aims).any():
            self.keep = arnoldi.capacity // 3
        if not self.keep:
            return None
        residual = -arnoldi.H @ y
        residual[:, : arnoldi.g.shape[1]] += arnoldi.g
        usable = (unfinished & ~singular).reshape(-1, arnoldi.b).any(axis=1)
        return harmonic_space(arnoldi.H, residual, usable, self.keep)

    def _propose(self, y: Small, scales: np.ndarray) -> None:
        """Form ``trial``, and in the same pass move the kept vectors to the front of the basis."""
        backend, arnoldi, kept = self.system.space.backend, self.arnoldi, self.kept
        iterate, sizes = self.iterate, divisors(column_norms(y), y.dtype)  # keep K·y in range
        y, scales = y / sizes[:, None, :], (scales * sizes.ravel()).reshape(-1, 1, 1)
        C = np.concatenate([kept.G, y], axis=2) if kept else y
        if arnoldi.Z is None:
            step = arnoldi.combine(C)[-1]
        else:
            step = arnoldi.combine_preconditioned(C)[-1]
            if kept:
                arnoldi.combine(kept.G)
        if self.precision.is_lowered:
            backend.copy(step, iterate.r)
            step = iterate.r
        if self.right and arnoldi.Z is None:
            backend.combine(step, scales, step)
            self.right.apply(step, iterate.trial, 1, [(1, iterate.x)])
        else:
            backend.combine(step, scales, iterate.trial, add=iterate.x)

    def _review(
        self, aims: np.ndarray, promised: np.ndarray, achieved: np.ndarray, singular: np.ndarray
    ) -> None:
        iterate, watchdog, precision = self.iterate, self.watchdog, self.precision
        condition = self.panels.step_size.worst
        stuck = (singular & ~(achieved < 0.99)) | (self.norms == 0)
        stuck &= iterate.open[iterate.columns]
        if precision.did_harm(np.inf if stuck.any() else condition, aims, promised, achieved):
            return self._restore_precision()
        precision.consider_lowering(self.arnoldi, condition, aims, achieved)
        self.looks_singular |= bool(stuck.any())
        if watchdog.review(aims, promised, achieved).any():
            self.panels.step_size.distrust()
        watchdog.strike(stuck)
        if self.options.ends_stalls:
            watchdog.end_stalls(self.monitor.iterations, self.monitor.steps_left)

    def _drop_kept(self, mismatched: np.ndarray) -> None:
        """The kept relation holds only if the true residual is the one that H predicted."""
        if not self.kept:
            return
        arnoldi, b = self.arnoldi, self.arnoldi.b
        groups = np.flatnonzero(mismatched.reshape(-1, b).any(axis=1) & ~self.kept.dead.all(axis=1))
        self.kept.drop(groups)
        for g in groups.tolist():
            arnoldi.K[: self.kept.slabs, :, g * b : (g + 1) * b] = 0
        if self.kept.dead.all():
            self.kept = None

    def _reshape(self) -> None:
        """Leave finished columns out if that pays, and take on the precision that is due."""
        iterate, arnoldi, precision = self.iterate, self.arnoldi, self.precision
        positions = np.flatnonzero(iterate.open[iterate.columns])
        b = balanced(max(len(positions), 1), arnoldi.b)
        width = padded_width(len(positions), b)
        if worth_narrowing(len(iterate.columns), width, self.operator):
            self.kept = self.kept.of_groups(positions) if self.kept and arnoldi.b == 1 else None
            iterate.focus(positions, width)
            self.norms = self._minimized_norms()
        elif precision.dtype != arnoldi.K.dtype:
            b, width = arnoldi.b, len(iterate.columns)
            positions = np.arange(width)
        else:
            return
        slabs = self.kept.slabs if self.kept else 0
        self.arnoldi = arnoldi.reshaped(positions, width, b, precision.dtype, slabs)
        self.panels.operator = precision.operator

    def _record_statistics(self) -> None:
        stats = self.system.stats
        stats.single_precision_cycles += self.precision.is_lowered
        if self.options.measure_orthogonality:
            loss = self.arnoldi.orthogonality_loss()
            stats.orthogonality_loss = max(stats.orthogonality_loss or 0, loss)


def _block_size(system: System, columns: int) -> int:
    """Sharing saves restarted GMRES few steps, and multiplies the cost of orthogonalizing by b.

    So by default it shares only as far as a known, dear A hides that cost.
    """
    if system.block_size or system.A.cost == np.inf:
        return system.block_size or 1
    return balanced(columns, int(np.clip(system.A.cost / (8 * system.options.restart), 1, 16)))


def _basis(system: System, slabs: int, width: int) -> Tall:
    space, dtype = system.space, system.B.dtype
    size = slabs * space.n * width * dtype.itemsize
    with space.reductions.together():
        try:
            if size > space.backend.memory():
                raise MemoryError
            return space.backend.empty((slabs, space.n, width), dtype).reshape(slabs, -1)
        except MemoryError:
            raise MemoryError(
                f"the Krylov basis of {slabs} vectors for each of {width} columns needs "
                f"{size / 1e9:,.1f} GB: lower `restart`, or solve fewer columns at a time"
            ) from None
