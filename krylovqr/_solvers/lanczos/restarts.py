"""Runs a short recurrence, and again from the true residual for as long as the two drift apart."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..counted import Counted
from ..groups import balanced, padded_width
from ..iterate import Iterate
from ..monitor import Monitor
from ..result import Status
from ..system import System
from ..watchdog import REAL_GAIN, Outcome, Watchdog
from .recurrence import Recurrence
from .run import Run

#: x has blown up if rounding it changes the residual by more than eps^BLOW_UP_RANGE · ‖r₀‖.
BLOW_UP_RANGE = 0.25
#: A shared step's multiply-adds per entry, for each column of the group.
SHARING_COST = 4
#: From so many rows on, a few columns' space stays a small part of the whole.
LARGE_SYSTEM = 50_000


@dataclass(frozen=True)
class LanczosOptions:
    ends_stalls: bool = True
    mixed_precision: bool = True  # of CG


class Trial(NamedTuple):
    """What a run left in ``iterate.trial``. The arrays have an entry for each working column."""

    norms: np.ndarray  # of its true residual
    is_better: np.ndarray
    target_reduction: np.ndarray
    estimated_reduction: np.ndarray
    failed: np.ndarray
    cause: Status | None


class Restarts:
    """A run that fails is tried again with independent columns and the exact M."""

    def __init__(self, system: System[LanczosOptions], iterate: Iterate, monitor: Monitor) -> None:
        self.system, self.iterate, self.monitor = system, iterate, monitor
        self.b = system.stats.block_size = _block_size(system, int(iterate.open.sum()))
        self.watchdog, self.needs_exact_M = Watchdog(system), False
        self.suspected_status: Status | None = None

    def attempt(self, method: type[Recurrence], lowered: System) -> None:
        """One run in a lower precision, whose failure proves nothing about the system."""
        trial = self._run(method, lowered, lowered.M)
        if trial.cause or (self.b > 1 and _has_blown_up(self.iterate, trial.norms)):
            return self._salvage(trial)
        self._accept(trial)

    def until_solved(self, method: type[Recurrence]) -> Status | None:
        system, iterate, monitor = self.system, self.iterate, self.monitor
        while iterate.open.any() and monitor.steps_left:
            M = system.M if self.needs_exact_M else system.inexact_M() or system.M
            trial = self._run(method, system, M)
            has_safer = (self.b > 1 or M is not system.M) and monitor.steps_left
            if trial.cause is Status.NOT_FINITE:
                return trial.cause
            if has_safer and (trial.cause or _has_blown_up(iterate, trial.norms)):
                self._salvage(trial)
                self.b, self.needs_exact_M = 1, True
            else:
                self._accept(trial)
        return self.suspected_status

    def _run(self, method: type[Recurrence], system: System, M: Counted | None) -> Trial:
        iterate, monitor = self.iterate, self.monitor
        positions, is_restart = np.flatnonzero(iterate.working_open), monitor.iterations > 0
        self.b = balanced(len(positions), self.b) if is_restart else self.b
        iterate.focus(positions, padded_width(len(positions), self.b))
        target_reduction = self.watchdog.target_reduction(iterate)
        run = Run(method, system, M, iterate, monitor, target_reduction, self.b)
        try:
            run.finish(system.options.ends_stalls)
        except FloatingPointError:
            system.space.backend.clear(iterate.trial)
            run.cause = Status.NOT_FINITE
        estimated_reduction, failed, cause = run.estimated_reduction, run.failed, run.cause
        del run  # with its blocks
        system.space.backend.add(iterate.trial, [(1, iterate.x), (1, iterate.trial)])
        norms = iterate.measure_trial()
        is_better = norms < (iterate.working_norms if is_restart or cause else np.inf)
        return Trial(norms, is_better, target_reduction, estimated_reduction, failed, cause)

    def _salvage(self, trial: Trial) -> None:
        """A failing run may blow x up along a null vector, until rounding it misses the target."""
        iterate = self.iterate
        floor = np.fmin(trial.norms, self.system.rounding_level(iterate.trial))
        iterate.accept(trial.norms, trial.is_better & (floor <= iterate.targets[iterate.columns]))
        self.system.space.count_fallback()

    def _accept(self, trial: Trial) -> None:
        iterate, before = self.iterate, self.iterate.working_norms
        iterate.accept(trial.norms, trial.is_better)
        true_reduction = iterate.working_norms / before
        if self.monitor.steps_left:
            reductions = trial.target_reduction, trial.estimated_reduction, true_reduction
            outcome = Outcome(iterate.columns, iterate.working_open, *reductions)
            iterate.give_up(self.watchdog.review(outcome))
            self.needs_exact_M |= bool(outcome.fell_short.any())
        if trial.cause:
            self.suspected_status = trial.cause
            iterate.give_up(trial.failed & ~(true_reduction < REAL_GAIN))


def _has_blown_up(iterate: Iterate, norms: np.ndarray) -> bool:
    """Whether the trial's residual, of these norms, is large only because the trial is."""
    system, columns = iterate.system, iterate.columns
    limits = system.eps**BLOW_UP_RANGE * iterate.working_norms
    is_large = iterate.working_open & (norms > np.maximum(limits, iterate.targets[columns]))
    return bool(is_large.any() and (system.rounding_level(iterate.trial) > limits)[is_large].any())


def _block_size(system: System, columns: int) -> int:
    """Sharing saves steps, and makes each more expensive.

    Two columns save too few to pay for that, and an M that converges fast leaves few to save. Three
    save a tenth of a large system's steps or so, which pays only if A and M are most of a step.
    """
    space, b = system.space, system.block_size
    if not b:
        widest = min(space.reductions.gather(space.backend.widest_group(system.B.dtype)))
        cost = system.A.cost + (system.M.cost if system.M else 0)
        is_cheap = cost < SHARING_COST * columns and space.n_global >= LARGE_SYSTEM
        is_too_few = columns <= (3 if is_cheap else 2)
        b = 1 if is_too_few or (system.M and system.M.converges_fast) else balanced(columns, widest)
    return min(b, columns, space.n_global)
