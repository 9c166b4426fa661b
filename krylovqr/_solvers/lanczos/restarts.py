"""Runs a short recurrence, and again from the true residual for as long as the two drift apart."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..groups import balanced, padded_width
from ..iterate import Iterate
from ..monitor import Monitor
from ..result import Status
from ..system import System
from ..watchdog import REAL_GAIN, Outcome, Watchdog
from .recurrence import Recurrence
from .run import Run

#: x has blown up if rounding it changes the residual by this power of eps, relative to the start.
BLOW_UP_RANGE = 0.25
#: A shared step's multiply-adds per entry, for each column of the group.
SHARING_COST = 4
#: From so many rows on, a few columns' space stays a small part of the whole.
LARGE_SYSTEM = 50_000


@dataclass(frozen=True)
class LanczosOptions:
    ends_stalls: bool = True
    mixed_precision: bool = True  # of CG


#: Offers a run that is faster, but may fail where others do not.
Attempt = Callable[[System[LanczosOptions], Iterate, Monitor, np.ndarray, int], Run | None]


def run_until_solved(
    method: type[Recurrence],
    system: System[LanczosOptions],
    iterate: Iterate,
    monitor: Monitor,
    attempt: Attempt | None = None,
) -> Status | None:
    """A run that fails is tried again with what is safer: the plain ``method`` after the first
    ``attempt``, and then independent columns with the exact M."""
    watchdog, suspected_status = Watchdog(system), None
    b = system.stats.block_size = _block_size(system, int(iterate.open.sum()))
    M, is_exact = system.M, False
    while iterate.open.any() and monitor.steps_left:
        positions, is_restart = np.flatnonzero(iterate.working_open), monitor.iterations > 0
        b = balanced(len(positions), b) if is_restart else b
        iterate.focus(positions, padded_width(len(positions), b))
        target_reduction, before = watchdog.target_reduction(iterate), iterate.working_norms

        run = attempt and attempt(system, iterate, monitor, target_reduction, b)
        was_attempt, attempt = run is not None, None
        if run is None:
            M = system.M if is_exact else system.inexact_M() or system.M
            run = Run(method, system, M, iterate, monitor, target_reduction, b)
        try:
            run.finish(system.options.ends_stalls)
        except FloatingPointError:
            return Status.NOT_FINITE
        estimated_reduction, failed, cause = run.estimated_reduction, run.failed, run.cause
        del run  # with its blocks
        system.space.backend.add(iterate.trial, [(1, iterate.x), (1, iterate.trial)])
        norms = iterate.measure_trial()
        is_better = norms < (before if is_restart or cause else np.inf)
        has_safer = (b > 1 or M is not system.M) and monitor.steps_left
        if (cause and was_attempt) or (has_safer and (cause or _has_blown_up(iterate, norms))):
            iterate.accept(norms, is_better & _is_sound_start(iterate, norms))
            b, is_exact = (b, is_exact) if was_attempt else (1, True)
            system.space.count_fallback()
            continue
        iterate.accept(norms, is_better)

        true_reduction = iterate.working_norms / before
        if monitor.steps_left:
            outcome = Outcome(
                iterate.columns,
                iterate.working_open,
                target_reduction,
                estimated_reduction,
                true_reduction,
            )
            iterate.give_up(watchdog.review(outcome))
            is_exact |= bool(outcome.fell_short.any())
        if cause:
            suspected_status = cause
            iterate.give_up(failed & ~(true_reduction < REAL_GAIN))
    return suspected_status


def _has_blown_up(iterate: Iterate, norms: np.ndarray) -> bool:
    """Whether the trial's residual, of these norms, is large only because the trial is."""
    system, columns = iterate.system, iterate.columns
    limits = system.eps**BLOW_UP_RANGE * iterate.working_norms
    is_large = iterate.working_open & (norms > np.maximum(limits, iterate.targets[columns]))
    return bool(is_large.any() and (system.rounding_level(iterate.trial) > limits)[is_large].any())


def _is_sound_start(iterate: Iterate, norms: np.ndarray) -> np.ndarray:
    """A failing run may blow x up along a null vector, until rounding it misses the target."""
    floor = np.fmin(norms, iterate.system.rounding_level(iterate.trial))
    return floor <= iterate.targets[iterate.columns]


def _block_size(system: System, columns: int) -> int:
    """Sharing saves steps, and makes each dearer.

    Two columns save too few to pay for that, and a strong M leaves few to save. Three save a
    tenth of a large system's steps or so, which pays only if A and M are most of a step.
    """
    space, b = system.space, system.block_size
    if not b:
        widest = min(space.reductions.gather(space.backend.widest_group(system.B.dtype)))
        cost = system.A.cost + (system.M.cost if system.M else 0)
        is_cheap = cost < SHARING_COST * columns and space.n_global >= LARGE_SYSTEM
        is_too_few = columns <= (3 if is_cheap else 2)
        b = 1 if is_too_few or (system.M and system.M.strong) else balanced(columns, widest)
    return min(b, columns, space.n_global)
