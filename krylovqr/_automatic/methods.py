"""The ways to precondition, as plain values that say what they cost and set themselves up."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np

from .. import _factors, _multigrid, _polynomials, _schur
from .._factors.complete import Pivoting
from .._matrix import Matrix, fact, matrix_of
from .._mpi import reductions_for
from .._multigrid.eddy import curl_cycle
from .._multigrid.waves import two_grid
from .._operators import LinearMap
from . import work
from .survey import factors_cost, factors_fit


class Cost(NamedTuple):
    """In the units of `work`."""

    set_up: float
    application: float


@dataclass(frozen=True)
class Method(ABC):
    name: ClassVar[str]
    #: Where it suits: the products with A that its set-up and an application cost, and its steps.
    products: ClassVar[tuple[float, float]]
    steps: ClassVar[float]
    is_on_host: ClassVar[bool] = False

    #: Whether it is built for ±A, with the sign that makes it positive definite for CG or MINRES.
    positive: bool = False

    def cost(self, A: Matrix) -> Cost:
        return Cost(*(count * A.entries for count in self.products))

    def build(self, A: LinearMap) -> LinearMap | None:
        flips = self.positive and isinstance(A, Matrix) and A.sign < 0
        return self._build(_negative(A) if flips else A)

    @abstractmethod
    def _build(self, A: Any) -> LinearMap | None: ...


class Identity(Method):
    name, products, steps = "none", (0, 0), 100

    def build(self, A: LinearMap) -> None:
        return None

    _build = build


@dataclass(frozen=True)
class Given(Method):
    name, products, steps = "given", (0, 5), 30
    M: LinearMap | None = field(default=None, compare=False)

    def _build(self, A: LinearMap) -> LinearMap | None:
        return self.M


class Jacobi(Method):
    name, products, steps = "jacobi", (1, 0.3), 60

    def _build(self, A: Matrix) -> LinearMap:
        return _polynomials.jacobi(A)


@dataclass(frozen=True)
class Chebyshev(Method):
    name, products, steps = "chebyshev", (50, 5), 30
    comm: Any = None  # of a matrix-free A

    def _build(self, A: LinearMap) -> LinearMap:
        return _polynomials.chebyshev(A, reductions_for(self.comm))


@dataclass(frozen=True)
class Multigrid(Method):
    name, products, steps = "amg", (80, 5), 20
    near_null: np.ndarray | None = field(default=None, compare=False)
    #: For A = L − K², where K² is in the row sums: whether it is built on L + K².
    mirrored: bool = False

    def _build(self, A: Matrix) -> LinearMap:
        if self.mirrored:
            ones, sums = A.shard.xp.ones(A.rows), A.shard.summary.sums
            shifts = -2 * (sums * A.diagonal).real * (sums.real < 0)
            A = matrix_of(A.shard.scaled(ones, ones, shifts), A.dtype)
        return _multigrid.amg(A, _multigrid.Options(self.near_null))


class TwoGrid(Method):
    name, products, steps = "two-grid", (1200, 7), 35

    def _build(self, A: Matrix) -> LinearMap:
        return two_grid(A)


class CurlCycle(Method):
    name, products, steps = "curl-cycle", (400, 14), 12

    def _build(self, A: Matrix) -> LinearMap:
        return curl_cycle(A)


class Schur(Method):
    name, products, steps = "schur", (150, 5), 60

    def _build(self, A: Matrix) -> LinearMap:
        second = np.zeros(A.rows, bool)
        second[A.constraint_rows] = True
        return _schur.schur(A, second if A.constraints else None, triangular=not self.positive)


class Ilu(Method):
    name, products, steps, is_on_host = "ilu", (4000, 8), 100, True

    def _build(self, A: Matrix) -> LinearMap:
        return _factors.ilu(A)


@dataclass(frozen=True)
class Lu(Method):
    name, steps, is_on_host = "lu", 1, True
    #: Whether A is singular, so that a matrix near it is factored.
    shifted: bool = False
    pivoting: Pivoting = "static"

    def cost(self, A: Matrix) -> Cost:
        """A substitution waits for each row, and is half as fast as a product."""
        set_up = work.factorization(factors_cost(A)) if factors_fit(A) else math.inf
        return Cost(set_up, 2 * factors_cost(A).solve_entries + A.entries)

    def _build(self, A: Matrix) -> LinearMap:
        return _factors.shifted_lu(A) if self.shifted else _factors.factor(A, self.pivoting)


#: Those that a user may name.
NAMED: dict[str, type[Method]] = {
    kind.name: kind for kind in (Jacobi, Chebyshev, Multigrid, Schur, Ilu, Lu)
}


@fact
def _negative(A: Matrix) -> Matrix:
    return matrix_of(A.shard.with_values(-A.shard.local.data), A.dtype)
