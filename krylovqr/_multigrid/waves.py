"""A two-grid cycle for Helmholtz's equation, A = L − K², which serves `krylovqr.solve`.

A coarse grid helps only if waves keep their length on it. That takes a few aggregates to a
wavelength, and basis functions far smoother than multigrid's: Dwarka and Vuik (2020) use splines,
and here each aggregate is smoothed by a polynomial in L, after Vaněk and Brezina (2013). No
coarser grid could carry the waves, so this one is factored.
"""

import math

import numpy as np

from .._factors import analysis, lu
from .._matrix import Matrix, matrix_of, stored
from .._mpi.shard import Shard
from .cycle import SINGLE_RANGE, Cycle, Level
from .grid import Grid
from .transfers import Aggregates

#: Waves have the eigenvalue μ in D⁻¹L, and so a length of 1/√μ edges times a constant. Aggregates
#: that reach this many times 1/√μ edges from their centres are about a quarter of that across.
REACH = 0.5
#: The degree of the polynomial for each reach. Beyond these, P costs more than it saves.
DEGREES = {1: 2, 2: 3, 3: 5}
#: The shortest waves matter most, so μ is taken at this quantile of the rows.
SHORT_WAVES = 0.9
#: Walks between two nodes count if they weigh this share of the heaviest.
STRONG_WALK = 0.01
#: Flops for each entry of A beyond which factoring the coarse matrix outlasts plain GMRES.
MOST_FLOPS = 200_000


def two_grid(matrix: Matrix) -> Cycle:
    """For a symmetric A, real or complex, whose row sums hold −K².

    It suits domains of up to some ten wavelengths, as 3-D ones are, and GMRES with short cycles.
    Raises `numpy.linalg.LinAlgError` if the coarse matrix is singular or too costly to factor.
    """
    with matrix.reductions.together():
        fine = matrix.on_host.shard
        sizes = abs(fine.summary.diagonal)
        matrix.refuse_zeros("amg", np.flatnonzero(sizes < np.finfo(float).tiny))
        mass = (-fine.summary.sums.real).clip(0)  # K² over the diagonal
        L, reach = _laplacian(fine, mass), _reach(fine, mass)
        P = _smoothed(L, _aggregates(L, reach), DEGREES[reach])
        R = P.transposed()
        coarse = R.product(fine.product(P))
        last = matrix_of(coarse, fine.local.dtype)
        if analysis(last).flops > MOST_FLOPS * fine.entries:
            raise np.linalg.LinAlgError(
                f"the waves are too short for a coarse grid: it would need {coarse.columns:,} rows"
            )
        factors = lu(last)
        grid = Grid(fine, sizes, "symmetric", float(np.finfo(matrix.dtype).eps))
        A, G, up, down = map(stored, (fine, grid.smoother(), P, R))
        cost = (4 * fine.entries + 2 * P.entries) / fine.columns
        single = bool(
            fine.reductions.max(np.append(sizes, 1 / sizes).max(initial=0)) <= SINGLE_RANGE
        )
        return Cycle(Level(A, G, up, down, factors, 1), None, cost, True, single, matrix.comm)


def _laplacian(A: Shard, mass: np.ndarray) -> Shard:
    """The real part of A without K², with rows of 1-norm 1, so that its spectrum is in [0, 1]."""
    ones = np.ones(A.rows)
    L = A.scaled(1 / A.summary.diagonal, ones, mass)
    L = L.with_values(L.local.data.real.copy())
    return L.scaled(1 / (L.summary.moduli * L.summary.diagonal), ones)


def _reach(A: Shard, mass: np.ndarray) -> int:
    mine = np.quantile(mass / (1 + mass), SHORT_WAVES) if len(mass) else 0
    mu = float(A.reductions.max(np.array(mine, float)))
    return max(round(REACH / max(math.sqrt(mu), REACH / max(DEGREES))), 1)


def _aggregates(L: Shard, reach: int) -> Shard:
    """Their indicator vectors. Nodes are neighbours if a walk of ``reach`` steps joins them."""
    ones = np.ones(L.rows)
    walks = step = L.scaled(-ones, ones, ones)
    for _ in range(reach - 1):
        walks = walks.product(step)
    found = Aggregates.of(walks.scaled(-ones, ones, 2 * ones), ones > 0, STRONG_WALK)
    return found.members(walks).transposed()


def _smoothed(L: Shard, P: Shard, degree: int) -> Shard:
    """p(L)·P, for the p with p(0) = 1 that has the least maximum of λ·p(λ)² on [0, 1]."""
    ones = np.ones(L.rows)
    for j in range(degree, 0, -1):
        root = math.sin(j * math.pi / (2 * degree + 1)) ** 2
        P = L.scaled(-ones / root, ones, ones).product(P)
    return P
