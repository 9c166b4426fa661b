"""A checked system on a backend: all that a method knows of what the user asked."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import numpy as np

from .._backends import Tall
from .._matrix import Matrix, RowSizes
from .._operators import LinearMap, Operator
from .._orth.protocol import QrMethod
from .._space import Space
from .counted import Counted
from .result import Stats

Options = TypeVar("Options")


@dataclass
class System(Generic[Options]):
    """A·X = B with what the user asked of its solution."""

    space: Space
    matrix: LinearMap
    A: Counted  # the matrix, bound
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

    def applied(self, operator: Operator, X: Tall) -> Tall:
        out = self.block(X.shape[1])
        operator.apply(X, out)
        return out

    def residual(self, X: Tall, B: Tall) -> Tall:
        R = self.block(X.shape[1])
        self.A.apply(X, R, -1, [(1, B)])
        return R

    def sum(self, X: Tall, D: Tall) -> Tall:
        out = self.block(X.shape[1])
        self.space.backend.add(out, [(1, X), (1, D)])
        return out

    def sizes(self, X: Tall) -> np.ndarray:
        """The maximum norm of each column, over real and imaginary parts."""
        return self.space.largest(X)[0]

    @property
    def eps(self) -> float:
        return float(np.finfo(self.B.dtype).eps)

    @property
    def row_sizes(self) -> RowSizes:
        """All processes ask together. An A that hides its entries has rows of size 1."""
        A = self.matrix
        return A.row_sizes if isinstance(A, Matrix) else RowSizes.equal(self.space.n)

    def row_scaling(self, power: float) -> Operator:
        return self.row_sizes.scaling(power, self.space.backend, self.B.dtype)

    def with_matrix(self, A: LinearMap) -> "System[Options]":
        operator = A.bind(self.space.backend, self.B.dtype, self.space.reductions)
        return replace(self, matrix=A, A=Counted(operator, self.stats, matvecs=1))

    def with_preconditioner(self, M: LinearMap | None) -> "System[Options]":
        """M is rated alike on all processes, since its cost steers choices."""
        if M is None:
            return replace(self, M=None)
        reductions = self.space.reductions
        operator = M.bind(self.space.backend, self.B.dtype, reductions)
        converges_fast, cost = max(reductions.gather((operator.converges_fast, operator.cost)))
        counted = Counted(operator, self.stats, preconditionings=1)
        return replace(self, M=counted.rated(cost, converges_fast))

    def rounding_level(self, X: Tall) -> np.ndarray:
        """By how much the residual moves if each entry of X moves by one roundoff, up or down."""
        change = self.block(X.shape[1])
        self.A.apply(self.space.with_random_signs(X, self.eps), change)
        return self.space.norms(change)

    def inexact_M(self) -> Counted | None:
        """M in single precision inside, where all processes have that."""
        inexact = self.M and self.M.inexact()
        return inexact if self.M and all(self.space.reductions.gather(bool(inexact))) else None
