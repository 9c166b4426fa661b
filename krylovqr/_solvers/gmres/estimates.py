"""Follows the residual estimates through a cycle: reports them, and says when it is over."""

import numpy as np

from ..monitor import Monitor
from .arnoldi import Arnoldi, Growth
from .preconditioned import Preconditioned
from .step_size import SPEED_UP, Outlook

#: Rates of convergence are held within these, so that their logarithms are finite and not zero.
RATES = 1e-16, 1 - 1e-12


class Estimates:
    """They are factors by which the minimized residual has fallen since the cycle began."""

    def __init__(self, monitor: Monitor, columns: int, fixed_s: int | None) -> None:
        self.monitor, self.fixed_s = monitor, fixed_s
        self.rates = np.ones(columns)  # each column's latest reduction per step

    def start_cycle(
        self,
        columns: np.ndarray,
        norms: np.ndarray,
        reported: np.ndarray,
        target_reduction: np.ndarray,
    ) -> None:
        """These columns' minimized residuals have these ``norms``.

        The monitor is told of norms that start at ``reported``.
        """
        self.is_open = np.isfinite(target_reduction)
        self.columns, self.norms, self.reported, self.target_reduction = (
            array[self.is_open] for array in (columns, norms, reported, target_reduction)
        )
        self.latest = np.ones(len(self.columns))
        self.used = 0  # the blocks of the basis that the solution needs
        self.unreported, self.is_finished = 0, False

    @property
    def final_target_reduction(self) -> np.ndarray:
        """For every column. Under row weights they have moved with the true residual."""
        target_reduction = np.full(len(self.is_open), np.inf)
        target_reduction[self.is_open] = self.target_reduction
        return target_reduction

    def outlook(self, arnoldi: Arnoldi) -> Outlook:
        room = min(arnoldi.capacity - arnoldi.size, self.monitor.steps_left)
        if self.fixed_s:  # a callback comes every s steps, however many panels they take
            room = min(room, self.fixed_s - self.unreported)
        rates = self.rates[self.columns].clip(*RATES)
        needed = np.log(self.target_reduction / self.latest) / np.log(rates)
        amplification = 0.0
        if arnoldi.steps and not self.fixed_s:
            y, *_ = arnoldi.least_squares.solve(self.used * arnoldi.b)
            amplification = arnoldi.least_squares.amplification(y)[self.is_open].max()
        room = max(min(room, arnoldi.dimensions_left), 1)
        extrapolated = (self.latest * rates ** (SPEED_UP * (arnoldi.capacity - arnoldi.size))).min()
        return Outlook(room, needed.max(), self.monitor.iterations, amplification, extrapolated)

    def observe(self, growth: Growth, arnoldi: Arnoldi, A: Preconditioned) -> None:
        monitor, problem, b = self.monitor, arnoldi.least_squares, arnoldi.b
        sizes = np.arange(arnoldi.size - growth.accepted, arnoldi.size) + 1
        estimates = problem.residual_norms(b * sizes)[:, self.is_open]
        passed = (estimates <= self.target_reduction).all(axis=1)
        if A.left_inverse:  # the true residual is known only at the panel's end
            self._follow_true_residual(arnoldi, A)
            passed = (estimates <= self.target_reduction).all(axis=1) & (sizes == arnoldi.size)
        steps = int(passed.argmax()) + 1 if passed.any() else len(sizes)
        monitor.steps(self.columns, estimates[:steps] * self.reported)
        half = steps // 2  # the first steps of a solve gain far more than later ones
        reduction = estimates[steps - 1] / (estimates[half - 1] if half else self.latest)
        self.rates[self.columns] = np.fmin(reduction ** (1 / (steps - half)), 1)
        self.latest = np.maximum(estimates[steps - 1], np.finfo(float).tiny)
        self.used, self.unreported = int(sizes[steps - 1]), self.unreported + steps

        exhausted = np.repeat(problem.rank < problem.columns, b)[self.is_open]
        is_full = arnoldi.size == arnoldi.capacity
        done = ((self.latest <= self.target_reduction) | exhausted).all() or is_full
        if done or self.unreported >= (self.fixed_s or 1) or not monitor.steps_left:
            monitor.panel_done()
            self.unreported = 0
        self.is_finished = bool(done or not monitor.steps_left)

    def _follow_true_residual(self, arnoldi: Arnoldi, A: Preconditioned) -> None:
        """Rescale the reports and the targets, so that they hold for it."""
        y, minimized, _ = arnoldi.least_squares.solve(arnoldi.size * arnoldi.b)
        ratios = (A.true_norms(arnoldi.residual(y)) / minimized)[self.is_open]
        reported = np.where((ratios > 0) & (ratios < np.inf), ratios * self.norms, self.reported)
        eps = np.finfo(arnoldi.K.dtype).eps
        self.target_reduction = np.maximum(
            self.target_reduction * self.reported / reported, np.minimum(self.target_reduction, eps)
        )
        self.reported = reported
