"""Iterative refinement, X += D for D ≈ A⁻¹·R: by substitutions, or by a Krylov method."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._backends import Tall
from .._operators import Declared, Operator
from .._solvers.counted import Counted
from .._solvers.result import Result
from .._solvers.system import System
from .._solvers.watchdog import REAL_GAIN
from .._space import squares_safely
from .budget import EarlyAbort
from .rounding import Rounding, relative

#: Each round gains a digit or so at least, or uncovers a class of rows that larger ones hid.
MOST_ROUNDS = 16
#: Substitutions go on while each leaves at most this share. Beyond it, a Krylov method is faster.
CONTRACTION = 0.2
#: A Krylov method reduces ‖R‖ by this factor more than the goal asks, which is in another norm.
OVERSHOOT = 0.3
#: Refinement starts from a true residual at most so many times.
MOST_STARTS = 3

#: For X and its residual, the factor by which each column is still over its goal.
Excess = Callable[[Tall, Tall], np.ndarray]


class Approximation(NamedTuple):
    X: Tall
    R: Tall  # its true residual
    norms: np.ndarray  # of R


@dataclass
class Corrector:
    """A Krylov method with its preconditioner, as a way to solve A·D = R for any R."""

    system: System
    krylov: Callable[[System, EarlyAbort], Result]
    monitor: EarlyAbort
    is_direct: bool  # whether M is a factorization of A, or of a matrix near it
    needs_symmetry: bool  # so that the rows cannot be scaled
    most_steps: int  # of one correction, or with factors of all together
    has_failed: bool = False  # in the last correction

    def aside(self, B: Tall) -> "Corrector":
        """For solves of our own, whose steps are not the user's."""
        norms = self.system.space.norms(B)
        system = replace(self.system, B=B, x0=None, b_norms=norms, targets=0 * norms)
        return replace(self, system=system, monitor=EarlyAbort(system, False))

    def measured(self, X: Tall) -> Approximation:
        R = self.system.residual(X, self.system.B)
        return Approximation(X, R, self.system.space.norms(R))

    def solve(self, R: Tall, reductions: np.ndarray) -> Tall:
        """A D that should leave these shares of R's norms. For a share of 1, its column is zero."""
        space, norms = self.system.space, self.system.space.norms(R)
        if not self.equilibrates:
            return self._solve(self.system, R, norms, reductions)
        R = self.rounding.weighted(R)
        scales = space.normalize(R, relative(space.norms(R), norms), R)  # for a smooth history
        D = self._solve(self._equilibrated, R, space.norms(R), reductions)
        space.backend.combine(D, scales.reshape(-1, 1, 1), D)
        return D

    def preconditioned(self, R: Tall) -> Tall:
        """M·R. With no M, the rows are scaled to norm 1."""
        system, space = self.system, self.system.space
        if not self._inexact_M:
            return system.applied(system.M, R) if system.M else self.rounding.weighted(R)
        if squares_safely(norms := space.norms(R), np.dtype(np.float32)).all():
            return system.applied(self._inexact_M, R)
        Z = system.block(R.shape[1])
        scales = space.normalize(R, norms, Z)  # into the range of single precision
        Z = system.applied(self._inexact_M, Z)
        space.backend.combine(Z, scales.reshape(-1, 1, 1), Z)
        return Z

    def _solve(self, system: System, R: Tall, norms: np.ndarray, reductions: np.ndarray) -> Tall:
        monitor, reachable = self.monitor, np.maximum(reductions, system.eps ** (2 / 3))
        correction = replace(
            system,
            B=R,
            x0=None,
            b_norms=norms,
            targets=np.where(reductions < 1, reachable * norms, np.inf),
            maxiter=min(system.maxiter, monitor.iterations + self.most_steps),
            stats=replace(system.stats),  # which go on describing the first run
        )
        before, result = monitor.iterations, self.krylov(correction, monitor)
        if self.is_direct:  # better factors would cost less than going on
            self.most_steps -= monitor.iterations - before
        monitor.system, self.has_failed = self.system, not result.converged
        return result.x

    @functools.cached_property
    def equilibrates(self) -> bool:
        """Whether rounding errors in the large rows can exceed what is asked of the small ones."""
        return not self.needs_symmetry and self.system.row_sizes.spread > self.system.eps**-0.5

    @functools.cached_property
    def _equilibrated(self) -> System:
        """W·A with the preconditioner M·W⁻¹, where W gives the rows norm 1."""
        system = self.system
        A = Counted(system.row_scaling(-1), system.stats).after(system.A)
        M = system.M and system.M.after(system.row_scaling(1))
        return replace(system, matrix=Declared(system.matrix), A=A, M=M)  # which hides its rows

    @functools.cached_property
    def rounding(self) -> Rounding:
        return Rounding(self.system)

    @functools.cached_property
    def _inexact_M(self) -> Operator | None:
        """The one that the Krylov method uses, so that no other has to be prepared."""
        return None if self.is_direct else self.system.inexact_M()


def substituted(
    corrector: Corrector, error_excess: Callable[[Approximation, Tall], np.ndarray | float]
) -> tuple[Approximation, bool]:
    """X = M·B, refined for as long as that is needed and fast; and whether its error passes.

    ``error_excess`` judges an approximation by the correction that led to it.
    """
    system, D = corrector.system, corrector.preconditioned(corrector.system.B)
    best = corrector.measured(D)
    errors = error_excess(best, D)
    for _ in range(MOST_ROUNDS):
        if ((best.norms <= system.targets) & (errors <= 1)).all():
            break
        D = corrector.preconditioned(best.R)
        new = corrector.measured(system.sum(best.X, D))
        new_errors = error_excess(new, D)
        error_falls = (errors > 1) & (new_errors <= CONTRACTION * errors)
        residual_falls = (best.norms > system.targets) & (new.norms <= CONTRACTION * best.norms)
        is_falling = (error_falls | residual_falls).any()
        if is_falling or (new.norms <= best.norms).all():
            best, errors = new, new_errors
        if not is_falling:
            break
    corrector.monitor.steps(np.arange(len(best.norms)), best.norms[None])  # all count as one
    return best, bool(np.all(errors <= 1))


def polished(
    corrector: Corrector, first: Approximation, excess: Excess
) -> tuple[Approximation, bool]:
    """`refined`, with a true residual at the end; and whether the goal was reached.

    The updated residual is off by rounding errors in the largest X on the way. So refinement starts
    again if X has shrunk, or if the true residual fails and is still falling.
    """
    system, best = corrector.system, first
    for _ in range(MOST_STARTS):
        X, is_reached = refined(corrector, best.X, best.R, excess)
        if X is best.X:
            break
        last, best = best, corrector.measured(X)
        is_falling = (best.norms > system.targets) & (best.norms < REAL_GAIN * last.norms)
        has_shrunk = system.space.norms(X) < CONTRACTION * system.space.norms(last.X)
        if not (is_reached and (is_falling | has_shrunk).any()):
            break
    return best, is_reached


def refined(corrector: Corrector, X: Tall, R: Tall, excess: Excess) -> tuple[Tall, bool]:
    """A better X by the Krylov method, and whether it has reached its goal.

    R is updated, R −= A·D, and not computed anew. So it has no floor of rounding errors, and falls
    as far as it must to uncover what large rows or a large inverse hide in it.
    """
    system, over, least = corrector.system, excess(X, R), np.array(OVERSHOOT)
    for _ in range(MOST_ROUNDS):
        if (over <= 1).all() or not (corrector.monitor.steps_left and corrector.most_steps):
            break
        reductions = np.where(over <= 1, 1, np.minimum(OVERSHOOT / over, least))
        D = corrector.solve(R, reductions)
        next_R = system.residual(D, R)
        next_X = system.sum(X, D)
        next_over = excess(next_X, next_R)
        gains = relative(next_over, over)
        if corrector.has_failed and not (gains < REAL_GAIN).any():
            break
        # Where ‖R‖ has fallen in vain, large rows hide the others: ask for twice the digits.
        least = np.where(gains > np.sqrt(reductions), reductions**2, OVERSHOOT)
        X, R, over = next_X, next_R, next_over
    return X, bool((over <= 1).all())
