"""What the solvers ask of A and M."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from .._backends import Backend, Small, Tall, Terms
from .._backends.arrays import recurrence_step

#: Multiply-adds per row and column that orthogonalizing adds to a step of GMRES(30).
ORTHOGONALIZATION_COST = 60


class Operator(ABC):
    """A linear map on the blocks of one backend and dtype, for one thread's use."""

    #: Multiply-adds per row and column; infinite when unknown, and so presumed expensive.
    cost: float = math.inf
    #: Whether, as a preconditioner, it is known to leave a solver few steps.
    converges_fast = False
    #: What the backend's ``matrix`` made of it, if it is just that.
    matrix: Any = None
    #: Whether applying it needs nothing of the host but launches, so that steps may be queued.
    is_queueable = False

    def __init__(self, backend: Backend) -> None:
        self.backend = backend

    @property
    def expensive(self) -> bool:
        """Whether applying it costs more than a step's share of the orthogonalization."""
        return self.converges_fast or self.cost > ORTHOGONALIZATION_COST

    @abstractmethod
    def apply(self, X: Tall, out: Tall, alpha: complex = 1, terms: Terms = ()) -> None:
        """out = α·A·X + Σ c·Y. X is left as it is; ``out`` may be a Y, but not X."""

    def apply_inner(self, X: Tall, out: Tall, groups: int) -> Small:
        """out = A·X for a Hermitian A, returning this process's part of Xᴴ·out."""
        self.apply(X, out)
        return self.backend.inner(X, out, groups)

    def recurrence(self, K: Tall, coefficients: np.ndarray) -> None:
        """Fill K[1:] from K[0], as `Backend.recurrence` does."""
        for j, row in enumerate(coefficients):
            self.apply(K[j], K[j + 1], *recurrence_step(K, j, row))

    def after(self, first: "Operator") -> "Operator":
        """The map X ↦ self(first(X))."""
        return Composition(self, first)

    def in_precision(self, dtype: np.dtype) -> "Operator | None":
        """The same map on blocks of another precision, if it can be had."""
        return None

    def inexact(self) -> "Operator | None":
        """A faster map on the same blocks that is right to single precision, if there is one.

        Its rounding errors make it slightly nonlinear, which a solver that takes it must allow for.
        """
        return None

    def for_few_steps(self) -> "Operator":
        """The same map, without the copies in faster layouts that only many steps would repay."""
        return self


class Composition(Operator):
    def __init__(self, second: Operator, first: Operator) -> None:
        super().__init__(second.backend)
        self.second, self.first = second, first
        self.cost, self.converges_fast = (
            second.cost + first.cost,
            second.converges_fast or first.converges_fast,
        )
        self.is_queueable = second.is_queueable and first.is_queueable
        self.between: Tall | None = None

    def apply(self, X: Tall, out: Tall, alpha: complex = 1, terms: Terms = ()) -> None:
        if self.between is None or self.between.shape != X.shape:
            self.between = self.backend.empty(X.shape, X.dtype)
        self.first.apply(X, self.between)
        self.second.apply(self.between, out, alpha, terms)

    def in_precision(self, dtype: np.dtype) -> Operator | None:
        second, first = self.second.in_precision(dtype), self.first.in_precision(dtype)
        return Composition(second, first) if second and first else None


class Scaled(Operator):
    """A real multiple of an operator."""

    def __init__(self, operator: Operator, factor: float) -> None:
        super().__init__(operator.backend)
        self.operator, self.factor = operator, factor
        self.cost, self.converges_fast = operator.cost, operator.converges_fast

    def apply(self, X: Tall, out: Tall, alpha: complex = 1, terms: Terms = ()) -> None:
        self.operator.apply(X, out, alpha * self.factor, terms)


class Procedure(Operator):
    """An operator of several passes, which keeps its workspace between calls."""

    def __init__(self, backend: Backend) -> None:
        super().__init__(backend)
        self.blocks: dict[str, Tall] = {}

    @abstractmethod
    def run(self, B: Tall, X: Tall) -> None:
        """X = M·B."""

    def apply(self, X: Tall, out: Tall, alpha: complex = 1, terms: Terms = ()) -> None:
        if alpha == 1 and not terms:
            self.run(X, out)
        else:
            result = self.workspace("result", X)
            self.run(X, result)
            self.backend.add(out, [(alpha, result), *terms])

    def workspace(self, name: str, like: Tall, rows: int | None = None, dtype: Any = None) -> Tall:
        shape = (len(like) if rows is None else rows, like.shape[1])
        if name not in self.blocks or self.blocks[name].shape != shape:
            self.blocks.pop(name, None)  # free the old block first
            self.blocks[name] = self.backend.empty(shape, dtype or like.dtype)
        return self.blocks[name]
