"""The linear systems that every solver is timed on."""

from dataclasses import dataclass

import numpy as np
import pyamg
from scipy import sparse

from krylovqr.gallery import convection_diffusion, poisson, suitesparse

RTOL = 1e-8
RESTART = 30
MAX_STEPS = 20_000


@dataclass
class Problem:
    method: str  # "cg", "gmres", or "amg" for CG with algebraic multigrid, set-up included
    A: sparse.csr_array
    B: np.ndarray


def equilibrated(A: sparse.sparray) -> sparse.csr_array:
    """Jacobi folded into the matrix, so that all solvers see the same operator."""
    D = sparse.diags_array(np.abs(A.diagonal()) ** -0.5)
    return sparse.csr_array(D @ sparse.csr_array(A) @ D)


def elasticity(shape: tuple[int, int]) -> sparse.csr_array:
    return pyamg.gallery.linear_elasticity(shape, format="csr")[0]


#: Each problem's method, number of right-hand sides, and matrix.
CATALOGUE = {
    "cg-poisson3d": ("cg", 16, lambda: poisson([64] * 3)),
    "cg-elasticity": ("cg", 16, lambda: equilibrated(elasticity((200, 200)))),
    "cg-bcsstk18": ("cg", 16, lambda: equilibrated(suitesparse("bcsstk18"))),
    "amg-poisson3d": ("amg", 32, lambda: poisson([64] * 3)),
    "gmres-convdiff3d": ("gmres", 16, lambda: convection_diffusion([48] * 3, (0.3, 0.2, 0.1))),
    "gmres-convdiff2d": ("gmres", 8, lambda: convection_diffusion([200] * 2, (0.02, 0.01))),
    "gmres-memplus": ("gmres", 16, lambda: equilibrated(suitesparse("memplus"))),
    "sstep-convdiff3d": ("gmres", 1, lambda: convection_diffusion([100] * 3, (0.3, 0.2, 0.1))),
}


def build(name: str) -> Problem:
    """Raises OSError if the matrix is SuiteSparse's, and neither cached nor within reach."""
    method, columns, matrix = CATALOGUE[name]
    A = matrix()
    A.sort_indices()
    return Problem(method, A, np.random.default_rng(0).standard_normal((A.shape[0], columns)))
