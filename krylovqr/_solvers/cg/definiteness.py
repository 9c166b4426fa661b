"""Tells a plateau of CG from an A or M that it cannot handle, at almost no cost if all is well."""

from collections import deque

import numpy as np

from ..._backends import Small, Tall
from ..._operators import Operator
from ..._space.small import diagonal
from ..system import System

_FIRST_CHECK = 24  # steps; later checks are half as far again apart


class Definiteness:
    """Negative definite systems pass: CG solves those as well."""

    def __init__(self, system: System) -> None:
        self.system, self.space = system, system.space
        self.recent: deque[tuple[Small, Small]] = deque(maxlen=64)
        self.steps, self.next_check = 0, _FIRST_CHECK
        self.best = self.best_at_check = 1.0
        #: A definite system's residual grows by √κ at most.
        self.divergence = system.eps**-0.75

    def record(self, delta: Small, rho: Small) -> None:
        self.recent.append((delta, rho))

    def forget(self) -> None:
        self.recent.clear()

    def is_due(self, estimates: np.ndarray) -> bool:
        """Whether the slowest column has diverged, or gained nothing since the last check."""
        worst = max(estimates.tolist())
        self.steps, self.best = self.steps + 1, min(self.best, worst)
        if self.steps < self.next_check:
            return worst > self.divergence
        stalled = self.best > 0.9 * self.best_at_check
        self.next_check, self.best_at_check = self.steps * 3 // 2, self.best
        return stalled

    def is_disproved(self, V: Tall, S: Tall, scratch: Tall, idle_groups: np.ndarray) -> bool:
        """Whether the recent SᴴAS or VᴴMV have both signs, or A or M is unsymmetric on V and S."""
        for forms in zip(*self.recent, strict=True):
            if self._has_both_signs(np.delete(np.array(forms), idle_groups, axis=1)):
                return True
        operators = [self.system.A, self.system.M]
        return any(self._is_unsymmetric(op, V, S, scratch) for op in operators if op is not None)

    def _has_both_signs(self, forms: np.ndarray) -> bool:
        values = np.linalg.eigvalsh(np.nan_to_num(forms))
        values /= np.abs(values).max(axis=2, keepdims=True)
        noise = self.system.eps**0.5
        return bool((values > noise).any() and (values < -noise).any())

    def _is_unsymmetric(self, operator: Operator, V: Tall, S: Tall, image: Tall) -> bool:
        """Compares vᴴ·(A·s) with (A·v)ᴴ·s in each column."""
        space, k = self.space, V.shape[1]
        sides, size = [], np.zeros(k)
        for left, right in ((V, S), (S, V)):
            operator.apply(right, image)
            sides.append(diagonal(space.inner(left, image, k)).ravel())
            size += space.norms(left) * space.norms(image)
        return bool((np.abs(sides[0] - sides[1].conj()) > self.system.eps**0.25 * size).any())
