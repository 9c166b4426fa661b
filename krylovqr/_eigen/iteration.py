"""Runs LOBPCG until the true residuals pass: it locks pairs, and reacts when progress is slow."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._backends import Tall
from .._backends.arrays import as_matrices
from .._operators import Operator
from .._orth.protocol import QrMethod
from .._solvers.progress import ProgressBar
from .convergence import Convergence
from .lobpcg import Lobpcg
from .pencil import Pencil, RitzPairs
from .start import panel_shape, starting_panel
from .whole_space import lowest_of_whole_space

#: Progress is reviewed after so many steps, which is half of what a good preconditioner needs.
REVIEW = 8
#: The block cuts a cluster if its last Ritz value is within this relative gap γ of the k-th. Even
#: an exact inverse then reduces the error only by about 1 − 2√γ in a step.
CLUSTER_GAP = 0.02
#: The block is doubled at most so often.
WIDENINGS = 3
#: A run has stalled if its residuals have not halved in so many steps, and in its second half.
PATIENCE = 300


class Progress(NamedTuple):
    values: np.ndarray  # all Ritz values
    norms: np.ndarray  # of their residuals
    steps: int
    steps_left: float  # at the latest rate; 0 between reviews


class Preconditioning:
    """T ≈ (A − shift·M)⁻¹, positive definite. This one never changes."""

    #: Whether T is known to magnify the lowest eigenvectors, so that the start may go through it.
    is_ours = False
    shift = math.nan

    def __init__(self, T: Operator | None, name: str) -> None:
        self.T, self.name = T, name

    def revised(self, progress: Progress) -> bool:
        """Whether T was replaced, in view of that."""
        return False


@dataclass(frozen=True)
class Iteration:
    orth: QrMethod
    rtol: float
    maxiter: int
    seed: int
    bar: ProgressBar

    def lowest(
        self, pencil: Pencil, k: int, preconditioning: Preconditioning, X: Tall | None = None
    ) -> RitzPairs:
        """The k lowest pairs, from the columns of X and some that are drawn."""
        columns, steps, widenings = first_columns(k), 0, 0
        while True:
            if fills_space(pencil, columns):
                return lowest_of_whole_space(pencil, k)._replace(steps=steps)
            T = preconditioning.T if preconditioning.is_ours else None
            start = starting_panel(pencil, columns, T, self.seed, X)
            run = Lobpcg(pencil, self.orth, start)
            ending = self._run(run, k, preconditioning, steps, widenings < WIDENINGS)
            steps += run.steps
            if ending != "clustered":
                break
            X, columns, widenings = (
                _columns(run, len(run.values)).copy(),
                2 * columns,
                widenings + 1,
            )
            del run, start
        order = np.argsort(run.values[:k], kind="stable")  # ties may be out of order
        X = pencil.space.take(_columns(run, k), order)
        return RitzPairs(run.values[order], X, run.norms[order], steps, ending == "converged")

    def _run(
        self, run: Lobpcg, k: int, preconditioning: Preconditioning, spent: int, may_widen: bool
    ) -> str:
        convergence = Convergence(run, k, self.rtol)
        excesses: list[float] = []  # after each step, the largest residual that is open
        locked, last_halving, falls = 0, 0, np.zeros(len(run.values))
        first = run.norms[:k].copy()
        while spent + run.steps < self.maxiter and run.steps < 2 * last_halving + PATIENCE:
            before = run.values
            run.step(preconditioning.T, locked, convergence.tie())
            falls, is_stagnant = before - run.values, run.steps > last_halving + REVIEW
            pairs = convergence.open(falls, is_stagnant)
            if locked and (not len(pairs) or pairs[0] // run.width < locked):
                run.find_residuals(range(locked))  # locked vectors still turn a little
                pairs = convergence.open(falls, is_stagnant)
            sizes = first, run.norms[:k], convergence.targets()[:k]
            scale = abs(run.values[:k]).max() or 1
            self.bar.show_norms(spent + run.steps, *(each / scale for each in sizes))
            if not len(pairs):
                return "converged"
            locked = int(pairs[0]) // run.width

            excesses.append(run.norms[pairs].max())
            if excesses[-1] < excesses[last_halving] / 2:
                last_halving = run.steps - 1
            left = 0.0
            if run.steps % REVIEW == 0:
                left = _steps_left(excesses[-REVIEW + 2 :], convergence.targets()[0])
            if preconditioning.revised(Progress(run.values, run.norms, spent + run.steps, left)):
                last_halving = run.steps - 1
            elif may_widen and left > 4 * REVIEW and _cuts_cluster(run, k, preconditioning.shift):
                return "clustered"
        run.find_residuals(range(locked))
        # The pair beyond the k is only a check, so it may stay open.
        return "unconverged" if (convergence.open(falls, False) < k).any() else "converged"


def first_columns(k: int) -> int:
    """The extra vectors widen the gap to the rest of the spectrum, on which the rate depends."""
    return k + max(3, k // 5)


def fills_space(pencil: Pencil, columns: int) -> bool:
    return 3 * math.prod(panel_shape(columns)) >= pencil.space.n_global


def _steps_left(norms: list[float], target: float) -> float:
    """If the norms go on falling as they have."""
    rate = np.log(norms[0] / norms[-1]) / (len(norms) - 1)
    target = max(target, np.finfo(float).eps * norms[-1])
    return float(np.log(norms[-1] / target) / rate) if rate > 0 else math.inf


def _cuts_cluster(run: Lobpcg, k: int, shift: float) -> bool:
    values = run.values
    origin = min(values[0], 0) if math.isnan(shift) else shift
    return bool(values[-1] - values[k - 1] < CLUSTER_GAP * (values[k - 1] - origin))


def _columns(run: Lobpcg, count: int) -> Tall:
    """The first Ritz vectors, side by side."""
    return as_matrices(run.X, 1)[0][:, :count]
