"""Systems for the named solvers. They are scaled already, so that all see the same operator."""

import numpy as np
import pyamg
from scipy import sparse

from krylovqr.gallery import convection_diffusion, poisson, suitesparse

from . import System, noise


def equilibrated(A: sparse.sparray) -> sparse.csr_array:
    D = sparse.diags_array(np.abs(A.diagonal()) ** -0.5)
    return sparse.csr_array(D @ sparse.csr_array(A) @ D)


def elasticity(shape: tuple[int, int]) -> sparse.csr_array:
    return pyamg.gallery.linear_elasticity(shape, format="csr")[0]


#: Each problem's method (amg is CG with multigrid), number of right-hand sides, and matrix.
PROBLEMS = {
    "cg-poisson3d": ("cg", 16, lambda: poisson([64] * 3)),
    "cg-elasticity": ("cg", 16, lambda: equilibrated(elasticity((200, 200)))),
    "cg-bcsstk18": ("cg", 16, lambda: equilibrated(suitesparse("bcsstk18"))),
    "amg-poisson3d": ("amg", 32, lambda: poisson([64] * 3)),
    "gmres-convdiff3d": ("gmres", 16, lambda: convection_diffusion([48] * 3, (0.3, 0.2, 0.1))),
    "gmres-convdiff2d": ("gmres", 8, lambda: convection_diffusion([200] * 2, (0.02, 0.01))),
    "gmres-memplus": ("gmres", 16, lambda: equilibrated(suitesparse("memplus"))),
    "sstep-convdiff3d": ("gmres", 1, lambda: convection_diffusion([100] * 3, (0.3, 0.2, 0.1))),
}


def system(name: str) -> System:
    """Raises OSError if the matrix is SuiteSparse's, and neither cached nor within reach."""
    _, columns, matrix = PROBLEMS[name]
    A = matrix()
    A.sort_indices()
    return A, noise(A.shape[0], columns)
