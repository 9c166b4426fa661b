"""Fills one GMRES cycle's basis, a panel of s steps at a time."""

import numpy as np

from ..._backends import Tall
from ..._backends.arrays import recurrence_step
from ..._operators import Operator
from ..monitor import Monitor
from ..system import System
from .arnoldi import Arnoldi
from .polynomials import Polynomials
from .step_size import StepSize


class Panels:
    """What it learns of the operator, of s and of the rate of convergence outlasts a cycle."""

    def __init__(self, system: System, operator: Operator, s: int | None, monitor: Monitor) -> None:
        self.system, self.operator, self.monitor = system, operator, monitor
        self.step_size = StepSize(s, system.eps, system.orth._range, operator.expensive)
        self.polynomials = Polynomials(system.options.basis)
        self.rates = np.ones(len(system.targets))  # each column's latest reduction per step
        system.stats.s = self.step_size.reported

    def fill(
        self, arnoldi: Arnoldi, columns: np.ndarray, norms: np.ndarray, aims: np.ndarray
    ) -> int:
        """Go on until each column's ``norms`` have fallen by its ``aims``, or the basis is full.

        Returns the number of slabs that the solution should use.
        """
        monitor, fixed, b = self.monitor, self.step_size.fixed, arnoldi.b
        is_open = np.isfinite(aims)
        columns, norms, aims = columns[is_open], norms[is_open], aims[is_open]
        latest, unreported = np.ones(len(columns)), 0
        self.step_size.start_cycle()
        while True:
            size, room = arnoldi.size, min(arnoldi.capacity - arnoldi.size, monitor.steps_left)
            needed = np.log(aims / latest) / np.log(self.rates[columns].clip(1e-16, 1 - 1e-12))
            steps = self._add(
                arnoldi, min(room, fixed - unreported) if fixed else room, needed.max()
            )

            problem = arnoldi.least_squares
            estimates = problem.residual_norms(b * np.arange(size + 1, size + steps + 1))[
                :, is_open
            ]
            passed = (estimates <= aims).all(axis=1)
            steps = int(passed.argmax()) + 1 if passed.any() else steps
            for row in estimates[:steps] * norms:
                monitor.step(columns, row)
            self.rates[columns] = np.fmin((estimates[steps - 1] / latest) ** (1 / steps), 1)
            latest, unreported = np.maximum(estimates[steps - 1], 1e-300), unreported + steps

            exhausted = np.repeat(problem.rank < problem.columns, b)[is_open]
            done = ((latest <= aims) | exhausted).all() or arnoldi.size == arnoldi.capacity
            if done or unreported >= (fixed or 1) or not monitor.steps_left:
                monitor.panel_done()
                unreported = 0
            if done or not monitor.steps_left:
                return size + steps

    def _add(self, arnoldi: Arnoldi, room: int, steps_needed: float) -> int:
        space, polynomials, step_size = self.system.space, self.polynomials, self.step_size
        room = max(min(room, space.n_global // arnoldi.b - arnoldi.size - 1), 1)
        ready = polynomials.ready_for(step_size.fixed or 1)
        s = step_size.choose(room, steps_needed, self.monitor.iterations, ready)
        coefficients, fallbacks = polynomials.coefficients(s), space.fallbacks
        if arnoldi.Z is None:
            self.operator.recurrence(arnoldi.room(s), coefficients)
        else:
            self._flexible_recurrence(arnoldi.room(s), arnoldi.Z[arnoldi.size :], coefficients)
        steps, condition = arnoldi.extend(coefficients, step_size.limit)

        step_size.observe(s, steps, condition, qr_failed=space.fallbacks > fallbacks)
        polynomials.offer(arnoldi.H, arnoldi.dead, arnoldi.steps)
        if steps < s:
            polynomials.forget_fit()
            if step_size.fixed and ready:
                space.fallbacks = max(space.fallbacks, fallbacks + 1)
                step_size.reported = int(min(step_size.fixed, step_size.ceiling))
        self.system.stats.s = step_size.reported
        return steps

    def _flexible_recurrence(self, K: Tall, Z: Tall, coefficients: np.ndarray) -> None:
        A, M = self.system.A, self.system.M
        assert M is not None
        for j, row in enumerate(coefficients):
            M.apply(K[j], Z[j])
            A.apply(Z[j], K[j + 1], *recurrence_step(K, j, row))
