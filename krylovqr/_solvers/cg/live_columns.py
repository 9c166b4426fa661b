"""Which columns one run of CG is still updating."""

import numpy as np

from ..._backends import Small
from ..._space.small import solve
from ..iterate import Iterate
from ..monitor import Monitor


class LiveColumns:
    """A column that has met its aim is no longer updated, but goes on enriching its group's space.
    A group with no live column is idle.

    ``norms``, ``aims`` and ``failed`` have an entry for each of the iterate's working columns, of
    which the recurrence's blocks hold those at ``positions``. ``indices`` point into these blocks.
    """

    def __init__(self, iterate: Iterate, monitor: Monitor, b: int, aims: np.ndarray) -> None:
        self.columns, self.monitor, self.b = iterate.columns, monitor, b
        self.norms, self.aims = iterate.norms[iterate.columns], aims
        self.failed, self._reductions = np.zeros(len(aims), bool), np.ones(len(aims))
        self.positions = np.arange(len(aims))
        self._watch(np.flatnonzero(np.isfinite(aims)))
        self.estimates = np.ones(len(self.indices))  # of the live columns, relative to ``norms``

    def __len__(self) -> int:
        return len(self.indices)

    def record(self, squares: np.ndarray) -> None:
        """Take in the squared residual norms after a step."""
        self.estimates = np.sqrt(np.abs(squares.take(self.indices)))
        self.monitor.step(self._live_columns, self.estimates * self._live_norms)
        stay = self.estimates > self._live_aims
        if np.count_nonzero(stay) < len(stay):
            if np.isnan(self.reductions()).any():
                raise FloatingPointError("the residual contains NaN")
            self.estimates = self.estimates[stay]
            self._watch(self.indices[stay])

    def reductions(self) -> np.ndarray:
        """The latest estimate for each working column."""
        self._reductions[self.positions[self.indices]] = self.estimates
        return self._reductions

    def ratio(self, denominator: Small, numerator: Small) -> Small:
        """denominator⁻¹·numerator, but zero in an idle group."""
        ratio = solve(denominator, numerator)
        if len(self.idle_groups):
            ratio[self.idle_groups] = 0
        return ratio

    def fail(self, indices: np.ndarray) -> None:
        self.failed[self.positions[indices]] = True

    def narrow(self) -> tuple[np.ndarray, np.ndarray]:
        """Leave the idle groups out. Returns the others, and their indices in the old blocks."""
        groups = np.unique(self.indices // self.b)
        remaining = (groups[:, None] * self.b + np.arange(self.b)).ravel()
        self.positions = self.positions[remaining]
        self._watch(np.searchsorted(remaining, self.indices))
        return groups, remaining

    def _watch(self, indices: np.ndarray) -> None:
        self.indices, where = indices, self.positions[indices]
        self._live_columns = self.columns[where]
        self._live_norms, self._live_aims = self.norms[where], self.aims[where]
        #: What turns a step for the relative residuals into one for x; zero unless live.
        self.scales = np.zeros((len(self.positions) // self.b, 1, self.b))
        self.scales.put(indices, self._live_norms)
        self.idle_groups = np.flatnonzero(~self.scales.any(axis=(1, 2)))
