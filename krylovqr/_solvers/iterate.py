"""The approximate solution and its true residual, which alone decides what is solved."""

import numpy as np

from .._backends import Tall
from .system import System

#: Stands for a column of zeros that fills a group up. Arrays with an entry for each column of B
#: have a spare one at their end for it.
PADDING = -1
#: The norms of one residual, computed in blocks of different widths, differ by less than this.
SAME_NORM = 1e-3


class Iterate:
    """X, with the columns still being worked on gathered into blocks of their own.

    ``x``, ``b``, their residual ``r`` and the scratch block ``trial`` hold ``columns``.
    """

    def __init__(self, system: System) -> None:
        self.system, self.space = system, system.space
        k = system.B.shape[1]
        self.columns = np.arange(k)
        self.targets = np.append(system.targets, 0)
        self.norms = np.append(system.b_norms, 0)
        self.X: Tall | None = None  # all columns, once some have been left out of x
        self.x, self.b, self.r, self.trial = system.block(k), system.B, *map(system.block, (k, k))
        if system.x0 is None:
            self.space.backend.clear(self.x)
            self.space.backend.copy(self.b, self.r)
        else:
            self.space.backend.copy(system.x0, self.x)
            for column in np.flatnonzero(system.b_norms == 0).tolist():
                self.x[:, column] = 0
            self.norms[:k] = self._residual(self.x)
        self.open = np.isfinite(self.norms) & (self.norms > self.targets)

    @property
    def working_norms(self) -> np.ndarray:
        return self.norms[self.columns]

    @property
    def working_open(self) -> np.ndarray:
        return self.open[self.columns]

    def give_up(self, hopeless: np.ndarray) -> None:
        """Close these working columns, though they are unsolved."""
        self.open[self.columns[hopeless]] = False

    def measure_trial(self) -> np.ndarray:
        """The norms of ``trial``'s residual, which is left in ``r`` until `accept`."""
        return self._residual(self.trial)

    def accept(self, norms: np.ndarray, wanted: np.ndarray) -> None:
        """Move on to ``trial``, with these residual norms, in the open columns where it is wanted.

        In the closed columns ``trial`` should equal ``x``.
        """
        before, is_open = self.working_norms, self.working_open
        moves = is_open & wanted & np.isfinite(norms)
        unchanged = ~is_open & (np.abs(norms - before) <= SAME_NORM * before)
        undone = np.flatnonzero(~(moves | unchanged))
        if len(undone):
            self.space.put(self.trial, undone, self.space.take(self.x, undone))
            self.system.A.apply(self.trial, self.r, -1, [(1, self.b)])
        self.x, self.trial = self.trial, self.x
        self.norms[self.columns] = np.where(moves, norms, before)
        self.open &= self.norms > self.targets

    def undo_losses(self, first_norms: np.ndarray) -> None:
        """At the end, put x0 back in the columns whose residual is larger than it was there."""
        worse, system = np.flatnonzero(self.norms > first_norms), self.system
        if not len(worse):
            return
        self.x, self.X = self.solution(), None
        self.columns = np.arange(len(system.targets))
        for column in worse.tolist():
            self.x[:, column] = 0 if system.x0 is None else system.x0[:, column]
        self.norms[worse] = first_norms[worse]

    def focus(self, positions: np.ndarray, width: int) -> None:
        """Go on with the working columns at these positions, padded to ``width``."""
        if len(positions) == width == len(self.columns):
            return
        self.X = self.solution()
        del self.trial
        padding = width - len(positions)
        self.columns = np.append(self.columns[positions], np.full(padding, PADDING))
        for name in ("r", "b", "x"):  # one at a time, to bound the memory
            narrow = self.space.take(getattr(self, name), np.append(positions, [0] * padding))
            narrow[:, len(positions) :] = 0
            setattr(self, name, narrow)
        self.trial = self.system.block(width)

    def solution(self) -> Tall:
        if self.X is None:
            return self.x
        self.space.put(self.X, self.columns[self.columns != PADDING], self.x)
        return self.X

    def release(self) -> Tall:
        """The solution, with the memory of all else given back."""
        self.r = self.trial = self.x[:0].copy()
        return self.solution()

    def adopt(self, X: Tall, other: "Iterate") -> None:
        """At the end, take on another's outcome, with its solution in this numbering."""
        self.x, self.X, self.norms, self.open = X, None, other.norms, other.open

    def _residual(self, x: Tall) -> np.ndarray:
        self.system.A.apply(x, self.r, -1, [(1, self.b)])
        return self.space.norms(self.r)
