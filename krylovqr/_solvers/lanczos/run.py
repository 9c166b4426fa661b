"""One run of a short recurrence: issues its steps, synchronizes, and decides whether to go on."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np

from ..._backends import Tall
from ..._backends.queue import Limits, Progress, Queue
from ..._space.small import diagonal_matrices
from ..counted import Counted
from ..iterate import Iterate
from ..monitor import Monitor
from ..result import Status
from ..system import System
from .block_qr import BlockQr, healthy_limit, is_lazy, is_needless
from .breakdown import REMEMBERED_STEPS, BreakdownChecks
from .recurrence import Recurrence

#: A group's small matrix counts as singular if κ > 1 / (TRUSTED_ROUNDOFFS·eps).
TRUSTED_ROUNDOFFS = 100
#: Overflow is the fault of an operator, and not of divergence, if ‖r‖/‖r₀‖ ≤ MODEST_GROWTH.
MODEST_GROWTH = 1e3


class Run:
    """It consumes ``iterate.r``, and leaves its correction to x in ``iterate.trial``.

    A column that has met its target is no longer updated, but goes on enriching its group's space.
    The run's arrays have an entry for each of the iterate's working columns, of which the
    recurrence holds those at ``positions``. Residuals are relative to those at the start.
    """

    def __init__(
        self,
        method: type[Recurrence],
        system: System,
        M: Counted | None,
        iterate: Iterate,
        monitor: Monitor,
        target_reduction: np.ndarray,
        b: int,
    ) -> None:
        self.system, self.M, self.iterate, self.monitor = system, M, iterate, monitor
        self.norms, self.target_reduction, self.b = iterate.working_norms, target_reduction, b
        self.positions, self.live = np.arange(len(target_reduction)), np.isfinite(target_reduction)
        self.estimated_reduction = np.ones(len(target_reduction))
        self.failed = np.zeros(len(target_reduction), bool)
        self.cause: Status | None = None  # of the failures

        self.queue = _queue(method, system, M, monitor, b)
        self.qr = BlockQr(system.space, system.orth, self.queue, b, system.eps)
        self.checks = BreakdownChecks(system, self.queue, b)
        self.recurrence = method(replace(system, M=M), iterate, self.queue, self.qr)

    def finish(self, ends_stalls: bool) -> None:
        recurrence, monitor = self.recurrence, self.monitor
        last = self._start()
        while True:
            last, progress = self._issue_more(last)
            monitor.panel_done(functools.partial(self._solution, last))
            if progress.broken.any():
                self._explain_breakdown(progress.broken)
            elif self.live.any() and not self.system.space.reductions.stop_requested:
                # The last step is checked too, so that the message can say why the steps ran out.
                is_due = self.checks.is_due() or not monitor.steps_left
                if monitor.steps_left and self.checks.sharing_has_failed(is_due):
                    self.cause = Status.STALLED
                elif is_due and (ends_stalls or self.checks.has_diverged):
                    self._check_for_breakdown(last)
            if not self.cause and self.live.any() and monitor.steps_left:
                slowest = float(self.estimated_reduction[self.positions][self.live].max())
                last = recurrence.reviewed(last, self.checks.steps, self.live, slowest)
                self.cause = recurrence.breakdown if recurrence.has_given_up else None
            if self.cause or not (self.live.any() and monitor.steps_left):
                return self._store_correction(last)
            if progress.degraded:
                self.qr.request()
            last = recurrence.step(self._narrowed(last))

    def _start(self) -> tuple:
        space, queue, V, X = self.system.space, self.queue, self.iterate.r, self.iterate.trial
        self._watch()
        lengths = np.where(self.norms > 0, space.normalize(V, self.norms, V) / self.norms, 0)
        gram = space.inner(V, V, queue.groups)
        sigma = queue.put(diagonal_matrices(lengths.reshape(-1, self.b), gram.dtype))
        zeta, G = self.qr(V, queue.put(gram))
        space.backend.clear(X)
        return self.recurrence.start(
            V, X, sigma if zeta is None else queue.multiply(zeta, sigma), G
        )

    def _watch(self) -> None:
        scales = self.norms[self.positions] * self.live
        reductions = self.target_reduction, self.estimated_reduction
        parts = scales, *(reduction[self.positions] for reduction in reductions)
        self.queue.watch(*(part.reshape(-1, self.b) for part in parts))

    def _issue_more(self, first: tuple) -> tuple[tuple, Progress]:
        """Follow one step with as many as may pass unseen; returns the last that was taken."""
        queue, monitor, reductions = self.queue, self.monitor, self.system.space.reductions
        issued, step = [first], self.recurrence.step
        due = self.checks.steps_to_check, self.recurrence.steps_to_review(self.checks.steps)
        most = 1 if monitor.sees_each_step else min(*due, monitor.steps_left, REMEMBERED_STEPS)
        for _ in range(most - 1):
            if queue.must_synchronize or reductions.stop_requested:
                break
            issued.append(step(issued[-1]))
        progress = queue.synchronize()
        del issued[len(progress.estimates) :]
        self._record(issued, progress)
        return issued[-1], progress

    def _record(self, taken: list[tuple], progress: Progress) -> None:
        for operator in filter(None, (self.system.A, self.M)):
            operator.count(len(taken) * len(self.positions))
        where, estimates = self.positions[self.live], progress.estimates[:, self.live]
        self.monitor.steps(self.iterate.columns[where], estimates * self.norms[where])
        self.checks.record(map(self.recurrence.definite_forms, taken), estimates.max(axis=1))
        self.estimated_reduction[where], self.live = estimates[-1], progress.live

    def _explain_breakdown(self, broken: np.ndarray) -> None:
        checks = self.checks
        is_lowered = self.system.eps > self.iterate.system.eps  # and so may overflow by itself
        if not (is_lowered or checks.is_finite() or checks.worst > MODEST_GROWTH):
            raise FloatingPointError("an operator returned NaN or Inf")
        indefinite = checks.has_both_signs(broken)
        self.cause = Status.NOT_POSITIVE_DEFINITE if indefinite else self.recurrence.breakdown
        self.failed[self.positions[broken]] = True

    def _check_for_breakdown(self, last: tuple) -> None:
        if not self.recurrence.is_hermitian:
            self.cause = self.recurrence.breakdown if self.checks.has_diverged else None
        elif self.checks.disproves(*self.recurrence.test_vectors(last), self.live):
            self.cause = Status.NOT_POSITIVE_DEFINITE
        self.failed[self.positions[self.live]] = self.cause is not None

    def _narrowed(self, last: tuple) -> tuple:
        """Set the idle groups aside once they are half of all."""
        is_busy = self.live.reshape(-1, self.b).any(axis=1)
        if 2 * np.count_nonzero(is_busy) > len(is_busy):
            return last
        busy = is_busy.repeat(self.b)
        columns, idle = np.flatnonzero(busy), np.flatnonzero(~busy)
        scratch = self.recurrence.spare(last)
        self.recurrence.solution(last, scratch)
        for column in idle.tolist():  # one at a time, to bound the memory
            self.iterate.trial[:, int(self.positions[column])] = scratch[:, column]
        del scratch  # so that narrowing frees it
        last = _of_groups(self.queue, last, is_busy)
        self.recurrence.narrow(columns)
        self.positions, self.live = self.positions[columns], self.live[columns]
        self._watch()
        self.checks.forget()
        return last

    def _store_correction(self, last: tuple) -> None:
        if len(self.positions) == len(self.target_reduction):
            return self.recurrence.solution(last, self.iterate.trial)
        scratch = self.recurrence.spare(last)
        self.recurrence.solution(last, scratch)
        self.system.space.put(self.iterate.trial, self.positions, scratch)

    def _solution(self, last: tuple) -> Tall:
        """x so far, for a callback on one column."""
        correction = self.iterate.system.block(len(self.positions))
        self.recurrence.solution(last, correction)
        return self.iterate.x + correction


def _queue(
    method: type[Recurrence], system: System, M: Counted | None, monitor: Monitor, b: int
) -> Queue:
    """Steps may be deferred unless something on the host takes part in each of them."""
    space, orth, eps = system.space, system.orth, system.eps
    is_guarded = b > 1 and is_lazy(orth) and method.skips_qr
    limits = Limits(1 / (TRUSTED_ROUNDOFFS * eps), healthy_limit(b, eps) if is_guarded else np.inf)
    may_defer = (
        (is_guarded or is_needless(orth, b))
        and method.is_hermitian
        and space.reductions.size == 1
        and b <= space.backend.widest_group(system.B.dtype)
        and not monitor.sees_each_step
        and all(counted.operator.is_queueable for counted in filter(None, (system.A, M)))
    )
    return space.backend.queue(limits, space.reductions.sum, system.B.dtype, may_defer)


def _of_groups(queue: Queue, coefficients: Any, groups: np.ndarray) -> Any:
    if isinstance(coefficients, tuple):
        return type(coefficients)(*(_of_groups(queue, part, groups) for part in coefficients))
    if isinstance(coefficients, int):
        return coefficients
    return queue.put(queue.get(coefficients)[groups])
