"""Runs cycle after cycle, and between them carries out what the policies decide."""

import contextlib

import numpy as np

from ..counted import Counted
from ..groups import balanced, narrower_layout, padded_width
from ..iterate import Iterate
from ..monitor import Monitor
from ..result import Status
from ..system import System
from ..watchdog import NO_GAIN, Outcome, Watchdog
from .algorithm import Cycle, Helpers, cycle
from .arnoldi import Arnoldi, basis_blocks
from .deflation import Deflation, Kept
from .estimates import Estimates
from .options import GmresOptions
from .pilot import pilot_cycle, pilot_pays
from .polynomials import Polynomials
from .precision import Precision
from .preconditioned import Preconditioned
from .rank import Rank
from .step_size import StepSize
from .weights import row_weights

#: b columns share a space if A takes SHARING_COST·restart·b multiply-adds per row, or more.
SHARING_COST = 8
WIDEST_GROUP = 16
#: An inexact M needs a flexible basis, and is used only if that takes under this share of memory.
FLEXIBLE_SHARE = 0.25


def gmres(system: System[GmresOptions], iterate: Iterate, monitor: Monitor) -> Status | None:
    first_norms, restarts = iterate.norms.copy(), Restarts(system, iterate, monitor)
    suspected_status = restarts.run()
    if not system.options.left:  # row weights and unverified steps may have let a residual rise
        iterate.undo_losses(first_norms)
    return suspected_status


class Restarts:
    def __init__(self, system: System[GmresOptions], iterate: Iterate, monitor: Monitor) -> None:
        self.system, self.iterate, self.monitor = system, iterate, monitor
        options, space, unsolved = system.options, system.space, np.flatnonzero(iterate.open)
        b = min(_block_size(system, len(unsolved)), len(unsolved), space.n_global)
        system.stats.block_size = b
        iterate.focus(unsolved, padded_width(len(unsolved), b))

        restart = max(min(options.restart, system.maxiter, space.n_global), 1)
        self.full = self.A = _preconditioned(system, restart)
        shape = restart, len(iterate.columns), b
        self.arnoldi = Arnoldi.allocated(
            space, system.orth, *shape, system.B.dtype, self.A.flexible
        )
        self.kept: Kept | None = None
        self.residual = self.A.residual(iterate.r, iterate.working_norms)

        s = min(options.s, restart) if options.s else 1 if options.flexible and system.M else None
        self.helpers = Helpers(
            StepSize(s, system.eps, system.orth._range, self.A.expensive, restart, space.n_global),
            Polynomials(options.basis),
            Estimates(monitor, len(system.targets), s),
            Deflation(options.keep, restart, space.n_global, self.A.expensive, system.maxiter, b),
            options.measure_orthogonality,
        )
        self.precision, self.watchdog = Precision(system, self.A.cost), Watchdog(system)
        self.rank, self.looks_singular = Rank(system), False

    @property
    def is_lowered(self) -> bool:
        return self.A is not self.full

    def run(self) -> Status | None:
        if pilot_pays(self.system, self.A, int(self.iterate.open.sum())):
            with contextlib.suppress(FloatingPointError):  # the first cycle will report it
                self._run_pilot()
        while self.iterate.open.any() and self.monitor.steps_left:
            try:
                self._run_cycle()
            except FloatingPointError:
                if not self.is_lowered:
                    return Status.NOT_FINITE
                self._restore_precision()
                self.residual = self.A.residual(self.iterate.r, self.iterate.working_norms)
                self._reshape()
        return Status.SINGULAR if self.looks_singular else None

    def _run_pilot(self) -> None:
        targets, helpers = self.watchdog.target_reduction(self.iterate), self.helpers
        record = pilot_cycle(self.system, self.A, self.arnoldi, self.residual, targets, helpers)
        self._consider_lowering(record, record.estimated_reduction)
        self._reshape()

    def _consider_lowering(self, record: Cycle, reduction: np.ndarray) -> None:
        if self.precision.should_lower(
            record, reduction, len(self.iterate.columns), self.arnoldi.b
        ):
            self.A = self.full.in_precision(self.precision.single) or self.full

    def _run_cycle(self) -> None:
        A, iterate, r, helpers = self.A, self.iterate, self.residual, self.helpers
        reported = iterate.working_norms if A.left_inverse else r.norms
        helpers.estimates.start_cycle(
            iterate.columns, r.norms, reported, self.watchdog.target_reduction(iterate)
        )
        helpers.step_size.is_classical = self.is_lowered and not self.precision.bears_long_panels
        record = cycle(
            A, self.arnoldi, iterate.x, r, self.kept, self.rank.is_cautious, helpers, iterate.trial
        )
        self.kept = record.kept
        self._record_statistics(record)

        norms = iterate.measure_trial()
        has_fallen = norms < (np.inf if A.left else r.norms)
        iterate.accept(norms, self.rank.wanted(record, iterate, has_fallen))
        self.monitor.cycle_done(iterate.solution)
        if iterate.open.any() and self.monitor.steps_left:
            self.residual = self.A.residual(iterate.r, iterate.working_norms)
            true_reduction = np.where(r.norms > 0, self.residual.norms / r.norms, 0)
            reductions = record.target_reduction, record.estimated_reduction, true_reduction
            outcome = Outcome(iterate.columns, iterate.working_open, *reductions)
            del r  # so that narrowing frees it
            self._review(record, outcome)
            self._reshape()

    def _review(self, record: Cycle, outcome: Outcome) -> None:
        iterate, monitor = self.iterate, self.monitor
        stuck = (record.singular & ~(outcome.true_reduction < NO_GAIN)) | (self.residual.norms == 0)
        stuck &= outcome.still_open
        if self.is_lowered and (stuck.any() or self.precision.did_harm(record, outcome)):
            return self._restore_precision()
        if not self.is_lowered:
            self._consider_lowering(record, outcome.true_reduction)

        self.looks_singular |= bool(stuck.any())
        goes_on = outcome.still_open
        self.helpers.step_size.learn(
            record.estimated_reduction[goes_on].min(), record.amplification[goes_on].max()
        )
        if outcome.fell_short.any():
            self.helpers.step_size.distrust()
        iterate.give_up(self.watchdog.review(outcome, stuck))
        if self.system.options.ends_stalls:
            iterate.give_up(self.watchdog.stalls(outcome, monitor.iterations, monitor.steps_left))
        if self.kept:
            reductions = outcome.estimated_reduction, outcome.true_reduction
            groups = Deflation.mismatched_groups(self.kept, *reductions)
            self.arnoldi.clear_kept(self.kept.blocks, groups)
            self.kept = self.kept.without(groups)

    def _restore_precision(self) -> None:
        """What the last cycle passed on is suspect too."""
        self.A, self.kept = self.full, None
        self.helpers.step_size.forget_cuts()

    def _reshape(self) -> None:
        """Leave finished columns out if that pays, and take on the precision that is due."""
        iterate, arnoldi = self.iterate, self.arnoldi
        dtype = self.precision.single if self.is_lowered else self.system.B.dtype
        positions, b = np.arange(len(iterate.columns)), arnoldi.b
        if layout := narrower_layout(iterate.working_open, b, self.A.expensive):
            positions, b = layout
            self.kept = self.kept.of_groups(positions) if self.kept and arnoldi.b == 1 else None
            del self.residual
            iterate.focus(positions, padded_width(len(positions), b))
            self.residual = self.A.residual(iterate.r, iterate.working_norms)
        elif dtype == arnoldi.K.dtype:
            return
        blocks = self.kept.blocks if self.kept else 0
        self.arnoldi = arnoldi.reshaped(positions, len(iterate.columns), b, dtype, blocks)

    def _record_statistics(self, record: Cycle) -> None:
        stats, step_size = self.system.stats, self.helpers.step_size
        stats.s, stats.fallbacks = step_size.reported, step_size.lowerings
        stats.single_precision_cycles += self.is_lowered
        if record.orthogonality_loss is not None:
            stats.orthogonality_loss = max(stats.orthogonality_loss or 0, record.orthogonality_loss)


def _preconditioned(system: System[GmresOptions], restart: int) -> Preconditioned:
    space, A, M, options = system.space, system.A, system.M, system.options
    if options.left:
        return Preconditioned(space, M, A, None)
    weights, flexible = row_weights(system), options.flexible and M is not None
    if options.mixed_precision and not options.s and (inexact := system.inexact_M()):
        size = basis_blocks(restart, flexible=True) * system.B.nbytes
        if all(space.reductions.gather(size < FLEXIBLE_SHARE * space.backend.memory())):
            M, flexible = inexact, True
    if M is None or weights is None:
        return Preconditioned(space, None, A, M, flexible)
    W, inverse = Counted(weights.W, system.stats), weights.inverse
    return Preconditioned(space, W, A, M.after(inverse), flexible, inverse)


def _block_size(system: System[GmresOptions], columns: int) -> int:
    """Sharing saves restarted GMRES few steps, and multiplies the cost of orthogonalizing by b.

    So by default it shares only as far as a known, expensive A hides that cost.
    """
    if system.block_size or system.A.cost == np.inf:
        return system.block_size or 1
    affordable = system.A.cost / (SHARING_COST * system.options.restart)
    return balanced(columns, int(np.clip(affordable, 1, WIDEST_GROUP)))
