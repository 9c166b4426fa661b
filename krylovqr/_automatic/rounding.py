"""Tells whether a product or a residual is only rounding error, whatever the units of the rows."""

import functools

import numpy as np

from .._backends import Tall
from .._matrix import Matrix, fact, matrix_of
from .._operators import Operator
from .._solvers.system import System

#: A sum is rounding error if it is at most ROUNDOFFS·eps·Σ|terms|.
ROUNDOFFS = 8


class Rounding:
    """For blocks of any width. It prepares |A| and the weights only if they are asked for."""

    def __init__(self, system: System) -> None:
        self.system = system

    def terms(self, X: Tall) -> Tall:
        """|A|·|X|. Of an A that hides its entries, the largest entry of A·(±X) stands in."""
        system, backend = self.system, self.system.space.backend
        if self._moduli:
            return system.applied(self._moduli, abs(X).astype(X.dtype, copy=False))
        largest = system.sizes(system.applied(system.A, system.space.with_random_signs(X)))
        return backend.zeros(X.shape, X.dtype) + backend.asarray(largest, X.dtype)

    def weighted(self, R: Tall) -> Tall:
        """W·R, where W gives the rows of A norm 1."""
        return self.system.applied(self._weights, R)

    def ratios(self, R: Tall, S: Tall) -> np.ndarray:
        """‖W·r‖∞ / ‖W·s‖∞ for each column."""
        return relative(*(self.system.sizes(self.weighted(V)) for V in (R, S)))

    def roundoffs(self, R: Tall, X: Tall) -> np.ndarray:
        """The backward error of an X with the residual R, in units of eps."""
        return self.ratios(R, self.terms(X)) / self.system.eps

    def annihilates(self, V: Tall) -> np.ndarray:
        return self.roundoffs(self.system.applied(self.system.A, V), V) <= ROUNDOFFS

    def annihilates_in_each_row(self, V: Tall) -> np.ndarray:
        """Whether |A·v| ≤ ROUNDOFFS·eps·|A|·|v|, which no choice of units changes."""
        system, terms = self.system, self.terms(V)
        shares = system.applied(system.A, V) / (terms + (terms == 0))
        return system.sizes(shares) <= ROUNDOFFS * system.eps

    @functools.cached_property
    def _weights(self) -> Operator:
        return self.system.row_scaling(-1)

    @functools.cached_property
    def _moduli(self) -> Operator | None:
        A, space = self.system.matrix, self.system.space
        if not isinstance(A, Matrix):
            return None
        return moduli(A).bind(space.backend, self.system.B.dtype, space.reductions)


def relative(parts: np.ndarray, wholes: np.ndarray) -> np.ndarray:
    """Quotients in which 0 / 0 is 0, and NaN is Inf."""
    return np.where(parts == 0, 0, np.fmin(parts / wholes, np.inf))


@fact
def moduli(A: Matrix) -> Matrix:
    if A.comm is not None:
        return matrix_of(A.shard.with_values(abs(A.shard.local.data)), A.dtype)
    if not A.is_sparse:
        return Matrix(abs(A.array))
    return Matrix(type(A.array)((abs(A.array.data), A.array.indices, A.array.indptr), A.shape))
