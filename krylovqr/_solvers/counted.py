"""Counts what a solve's operators are applied to."""

import numpy as np

from .._backends import Small, Tall, Terms
from .._operators import Operator
from .result import Stats


class Counted(Operator):
    """An operator that holds A and M so many times each, and adds its work to the statistics."""

    def __init__(
        self, operator: Operator, stats: Stats, matvecs: int = 0, preconditionings: int = 0
    ) -> None:
        super().__init__(operator.backend)
        self.operator, self.stats = operator, stats
        self.cost, self.converges_fast = operator.cost, operator.converges_fast
        self.matvecs, self.preconditionings = matvecs, preconditionings

    def apply(self, X: Tall, out: Tall, alpha: complex = 1, terms: Terms = ()) -> None:
        self.count(X.shape[1])
        self.operator.apply(X, out, alpha, terms)

    def apply_inner(self, X: Tall, out: Tall, groups: int) -> Small:
        self.count(X.shape[1])
        return self.operator.apply_inner(X, out, groups)

    def recurrence(self, K: Tall, coefficients: np.ndarray) -> None:
        self.count(len(coefficients) * K.shape[2])
        self.operator.recurrence(K, coefficients)

    def after(self, first: Operator) -> "Counted":
        first = first if isinstance(first, Counted) else Counted(first, self.stats)
        counts = self.matvecs + first.matvecs, self.preconditionings + first.preconditionings
        both = Counted(self.operator.after(first.operator), self.stats, *counts)
        return both.rated(self.cost + first.cost, self.converges_fast or first.converges_fast)

    def in_precision(self, dtype: np.dtype) -> "Counted | None":
        return self._in_place_of_mine(self.operator.in_precision(dtype))

    def inexact(self) -> "Counted | None":
        return self._in_place_of_mine(self.operator.inexact())

    def for_few_steps(self) -> "Counted":
        counted = Counted(
            self.operator.for_few_steps(), self.stats, self.matvecs, self.preconditionings
        )
        return counted.rated(self.cost, self.converges_fast)

    def rated(self, cost: float, converges_fast: bool) -> "Counted":
        """With the figures that all processes have agreed on, as they steer choices."""
        self.cost, self.converges_fast = cost, converges_fast
        return self

    def count(self, columns: int) -> None:
        self.stats.matvecs += self.matvecs * columns
        self.stats.preconditioner_applications += self.preconditionings * columns

    def _in_place_of_mine(self, operator: Operator | None) -> "Counted | None":
        if operator is None:
            return None
        counted = Counted(operator, self.stats, self.matvecs, self.preconditionings)
        return counted.rated(self.cost, self.converges_fast)
