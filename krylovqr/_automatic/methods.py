"""The ways to precondition, as plain values that say what they cost and set themselves up.

The figures of work were fitted to the systems of the benchmarks' race.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from .. import _factors, _multigrid, _polynomials, _schur
from .._matrix import Matrix, fact, matrix_of
from .._mpi import reductions_for
from .._multigrid import eddy
from .._multigrid.waves import two_grid
from .._operators import LinearMap
from .._solvers.gmres.options import DEFAULT_RESTART
from .fill import known_fill
from .survey import has_full_diagonal, is_expander, typical_row
from .work import COMPLEX, FLOP, Cost


@dataclass(frozen=True)
class Method(ABC):
    name: ClassVar[str]
    #: The length of GMRES's cycles with it.
    restart: ClassVar[int] = DEFAULT_RESTART
    #: The time of its set-up in Python, however small A is; and that of a step with it.
    overhead: ClassVar[float] = 0
    step_overhead: ClassVar[float] = 1e5
    is_on_host: ClassVar[bool] = False

    #: Whether it is built for ±A, with the sign that makes it positive definite for CG or MINRES.
    positive: bool = False

    def applies(self, A: Matrix) -> bool:
        """Whether A has the properties that it needs."""
        return True

    def steps(self, A: Matrix) -> float:
        """How many one column is expected to take. On a plane mesh, √κ grows as √n."""
        return 10 * math.sqrt(A.global_rows)

    def cost(self, A: Matrix) -> Cost:
        return Cost(0, 0)

    def build(self, A: LinearMap) -> LinearMap | None:
        flips = self.positive and isinstance(A, Matrix) and A.sign < 0
        return self._build(_negative(A) if flips else A)

    @abstractmethod
    def _build(self, A: Any) -> LinearMap | None: ...


class Identity(Method):
    name = "none"

    def steps(self, A: Matrix) -> float:
        return 10 * A.global_rows + 1

    def build(self, A: LinearMap) -> None:
        return None

    _build = build


@dataclass(frozen=True)
class Given(Method):
    name = "given"
    M: LinearMap | None = field(default=None, compare=False)

    def _build(self, A: LinearMap) -> LinearMap | None:
        return self.M


class Jacobi(Method):
    name = "jacobi"

    def applies(self, A: Matrix) -> bool:
        return _can_be_smoothed(A)

    def steps(self, A: Matrix) -> float:
        """Eight digits take 9·√κ steps. The modes that a constant does not show take some more."""
        row, on_a_mesh = typical_row(A), super().steps(A)
        steps = min(15 + 9 * math.sqrt(row.norm / row.gap), on_a_mesh) if row.gap else on_a_mesh
        return 60 if steps > 60 and is_expander(A) else steps

    def cost(self, A: Matrix) -> Cost:
        return Cost(A.entries, A.global_rows)

    def _build(self, A: Matrix) -> LinearMap:
        return _polynomials.jacobi(A)


@dataclass(frozen=True)
class Chebyshev(Method):
    name = "chebyshev"
    comm: Any = field(default=None, compare=False)  # of a matrix-free A

    def cost(self, A: Matrix) -> Cost:
        return Cost(50 * A.entries, 5 * A.entries)

    def _build(self, A: LinearMap) -> LinearMap:
        return _polynomials.chebyshev(A, reductions_for(self.comm))


@dataclass(frozen=True)
class Multigrid(Method):
    name, overhead, step_overhead = "amg", 1e7, 4e5
    near_null: np.ndarray | None = field(default=None, compare=False)

    def applies(self, A: Matrix) -> bool:
        return _can_be_smoothed(A)

    def steps(self, A: Matrix) -> float:
        negative = _negative_eigenvalues(A, typical_row(A).even_shift)
        knows_modes = self.near_null is not None
        steps = 12 + (0.25 if knows_modes else 1) * _unlike_m_matrix(A) + 10 * negative
        return steps if A.symmetry == "hermitian" else 2.5 * steps

    def cost(self, A: Matrix) -> Cost:
        fill = 3 if is_expander(A) else 1
        return Cost(fill * (55 * A.entries + 500 * A.global_rows), 5 * A.entries)

    def _build(self, A: Matrix) -> LinearMap:
        return _multigrid.amg(A, _multigrid.Options(self.near_null, rounds_levels=True))


class TwoGrid(Method):
    #: It gains nothing from a long basis, which would triple its time.
    name, restart, overhead, step_overhead = "two-grid", 6, 2e7, 4e5

    def applies(self, A: Matrix) -> bool:
        """To a scalar Laplacian, made indefinite by a shift that leaves most of its diagonal."""
        is_symmetric = A.symmetry != "nonsymmetric" or A.dtype.kind == "c"
        shift = typical_row(A).shift
        has_waves = shift < 1 and _negative_eigenvalues(A, shift) >= 1
        return is_symmetric and has_waves and _can_be_smoothed(A) and A.node_size == 1

    def steps(self, A: Matrix) -> float:
        return 35 + 4 * _unlike_m_matrix(A)

    def cost(self, A: Matrix) -> Cost:
        return Cost(400 * A.entries, 7 * A.entries)

    def _build(self, A: Matrix) -> LinearMap:
        return two_grid(A)


class CurlCycle(Method):
    name, overhead, step_overhead, is_on_host = "curl-cycle", 4e7, 1e6, True

    def applies(self, A: Matrix) -> bool:
        """To a matrix whose discrete gradient it may be able to find. The set-up tells for sure."""
        return _may_have_gradient(A)

    def steps(self, A: Matrix) -> float:
        return 12

    def cost(self, A: Matrix) -> Cost:
        return Cost(300 * A.entries, 14 * A.entries)

    def _build(self, A: Matrix) -> LinearMap:
        return eddy.curl_cycle(A)


class Schur(Method):
    #: Short cycles serve most saddle points.
    name, restart, overhead, step_overhead = "schur", 15, 4e7, 8e5

    def applies(self, A: Matrix) -> bool:
        return 0 < A.constraints <= A.global_rows / 2

    def steps(self, A: Matrix) -> float:
        return (20 + _unlike_m_matrix(A)) * (1 if A.symmetry == "hermitian" else 2.5)

    def cost(self, A: Matrix) -> Cost:
        return Cost(70 * A.entries + 2000 * A.global_rows, 4 * A.entries)

    def _build(self, A: Matrix) -> LinearMap:
        second = np.zeros(A.rows, bool)
        second[A.constraint_rows] = True
        return _schur.schur(A, second if A.constraints else None, triangular=not self.positive)


class Ilu(Method):
    name, is_on_host = "ilu", True

    def applies(self, A: Matrix) -> bool:
        """Where there is a short recurrence, that gains more."""
        return A.symmetry == "nonsymmetric" or A.constraints > 0

    def steps(self, A: Matrix) -> float:
        return 200

    def cost(self, A: Matrix) -> Cost:
        return Cost(8000 * A.entries, 8 * A.entries)

    def _build(self, A: Matrix) -> LinearMap:
        return _factors.ilu(A)


@dataclass(frozen=True)
class Lu(Method):
    name, is_on_host = "lu", True
    single: bool = False
    pivoting: _factors.Pivoting = "static"
    #: Whether A is singular, so that a matrix near it is factored.
    shifted: bool = False

    def steps(self, A: Matrix) -> float:
        return 4 if self.single else 1

    def cost(self, A: Matrix) -> Cost:
        """As far as the fill is known. Its flops are real ones."""
        fill, n = known_fill(A), A.global_rows
        arithmetic = COMPLEX if A.dtype.kind == "c" else 1
        size = 0.55 if self.single else 1
        numeric = size * (FLOP * fill.flops / arithmetic + 12 * fill.entries) + 20 * A.entries
        ordering = 0 if _factors.is_analyzed(A) else (60 * A.entries + 900 * n) / arithmetic
        if ordering:  # the more flops there are, the longer a better order is sought
            numeric *= 1.5
        is_possible = fill.fits and (fill.single_pays or not self.single)
        return Cost(numeric if is_possible else math.inf, size * fill.solve_entries, ordering)

    def _build(self, A: Matrix) -> LinearMap:
        if self.shifted:
            return _factors.shifted_lu(A)
        return _factors.factor(A, self.pivoting, self.single)


#: Those that a user may name. The first are also functions in `krylovqr.preconditioners`.
NAMED: dict[str, type[Method]] = {
    kind.name: kind for kind in (Jacobi, Chebyshev, Multigrid, Schur, Ilu, Lu, TwoGrid, CurlCycle)
}


def _can_be_smoothed(A: Matrix) -> bool:
    """Relaxation needs a diagonal. In a Hermitian matrix, both signs on it make a saddle point."""
    return not A.constraints or (A.symmetry != "hermitian" and has_full_diagonal(A))


def _negative_eigenvalues(A: Matrix, shift: float) -> float:
    """Those of a solid's Laplacian less ``shift`` times its diagonal, by Weyl's law."""
    return A.global_rows * shift**1.5 / 4


def _unlike_m_matrix(A: Matrix) -> float:
    """The further steps of multigrid, whose slow modes are constants only in an M-matrix.

    They are further from constant if the rows' sums scatter, as where rotations are unknowns.
    """
    row = typical_row(A)
    return 60 * math.sqrt(min(row.positive_couplings * (1 + 2 * row.scatter), 16))


@fact
def _may_have_gradient(A: Matrix) -> bool:
    is_elsewhere = A.comm is not None or A.shard.is_on_device
    if is_elsewhere or A.symmetry == "nonsymmetric" or A.entries > eddy.ROW_LENGTH * A.rows:
        return False
    has_curls = not A.constraints and typical_row(A).positive_couplings > eddy.LEAST_COUPLING
    return has_curls and eddy.may_apply(A.csr)


@fact
def _negative(A: Matrix) -> Matrix:
    return matrix_of(A.shard.with_values(-A.shard.local.data), A.dtype)
