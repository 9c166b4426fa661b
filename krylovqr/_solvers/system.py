"""A checked system on a backend: all that a method knows of what the user asked."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from .._backends import Tall
from .._orth.protocol import QrMethod
from .._space import Space
from .counted import Counted
from .result import Stats
from .rows import Rows

Options = TypeVar("Options")


@dataclass
class System(Generic[Options]):
    """A·X = B with what the user asked of its solution."""

    space: Space
    A: Counted
    rows: Rows  # of A
    M: Counted | None
    B: Tall  # never written to
    x0: Tall | None
    b_norms: np.ndarray
    targets: np.ndarray  # the true residual norm at which each column is solved
    maxiter: int
    orth: QrMethod
    block_size: int | None
    options: Options  # the method's own
    stats: Stats
    deliver: Callable[[Tall], Any]  # gives a block the shape and device of the user's B

    def block(self, width: int) -> Tall:
        return self.space.backend.empty((self.space.n, width), self.B.dtype)

    @property
    def eps(self) -> float:
        return float(np.finfo(self.B.dtype).eps)

    def rounding_level(self, X: Tall) -> np.ndarray:
        """By how much the residual moves if each entry of X moves by one roundoff, up or down."""
        change = self.block(X.shape[1])
        self.A.apply(self.space.with_random_signs(X, self.eps), change)
        return self.space.norms(change)

    def inexact_M(self) -> Counted | None:
        """M in single precision inside, where all processes have that."""
        inexact = self.M and self.M.inexact()
        return inexact if self.M and all(self.space.reductions.gather(bool(inexact))) else None
