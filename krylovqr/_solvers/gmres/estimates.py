"""Follows the residual estimates through a cycle: reports them, and says when it is over."""

import numpy as np

from ..monitor import Monitor
from .arnoldi import Arnoldi, Growth
from .step_size import Outlook

#: Rates of convergence are held within these, so that their logarithms are finite and not zero.
RATES = 1e-16, 1 - 1e-12


class Estimates:
    def __init__(self, monitor: Monitor, columns: int, fixed_s: int | None) -> None:
        self.monitor, self.fixed_s = monitor, fixed_s
        self.rates = np.ones(columns)  # each column's latest reduction per step

    def start_cycle(self, columns: np.ndarray, norms: np.ndarray, aims: np.ndarray) -> None:
        """These columns' residuals have these ``norms``, and should fall by their ``aims``."""
        self.is_open = np.isfinite(aims)
        self.columns, self.norms, self.aims = (a[self.is_open] for a in (columns, norms, aims))
        self.latest = np.ones(len(self.columns))
        self.used = 0  # the slabs of the basis that the solution needs
        self.unreported, self.is_finished = 0, False

    def outlook(self, arnoldi: Arnoldi) -> Outlook:
        room = min(arnoldi.capacity - arnoldi.size, self.monitor.steps_left)
        if self.fixed_s:  # a callback comes every s steps, however many panels they take
            room = min(room, self.fixed_s - self.unreported)
        rates = self.rates[self.columns].clip(*RATES)
        needed = np.log(self.aims / self.latest) / np.log(rates)
        return Outlook(
            max(min(room, arnoldi.dimensions_left), 1), needed.max(), self.monitor.iterations
        )

    def observe(self, growth: Growth, arnoldi: Arnoldi) -> None:
        monitor, problem, b = self.monitor, arnoldi.least_squares, arnoldi.b
        sizes = np.arange(arnoldi.size - growth.accepted, arnoldi.size) + 1
        estimates = problem.residual_norms(b * sizes)[:, self.is_open]
        passed = (estimates <= self.aims).all(axis=1)
        steps = int(passed.argmax()) + 1 if passed.any() else len(sizes)
        monitor.steps(self.columns, estimates[:steps] * self.norms)
        self.rates[self.columns] = np.fmin((estimates[steps - 1] / self.latest) ** (1 / steps), 1)
        self.latest = np.maximum(estimates[steps - 1], np.finfo(float).tiny)
        self.used, self.unreported = int(sizes[steps - 1]), self.unreported + steps

        exhausted = np.repeat(problem.rank < problem.columns, b)[self.is_open]
        done = ((self.latest <= self.aims) | exhausted).all() or arnoldi.size == arnoldi.capacity
        if done or self.unreported >= (self.fixed_s or 1) or not monitor.steps_left:
            monitor.panel_done()
            self.unreported = 0
        self.is_finished = bool(done or not monitor.steps_left)
