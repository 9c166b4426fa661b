"""The linear systems that every solver is timed on."""

from dataclasses import dataclass

import numpy as np
import pyamg
from scipy import sparse
from scipy.spatial import Delaunay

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


def unstructured(
    nodes: int, dimensions: int, wind: float = 0, contrast: float = 1
) -> sparse.csr_array:
    """Linear elements for −∇·(c∇u) + wind·∂u/∂x on a jittered grid of ``nodes`` to a side.

    The nodes are numbered at random, and c varies by the factor ``contrast`` between elements.
    """
    rng = np.random.default_rng(0)
    grid = rng.permutation(np.indices([nodes] * dimensions).reshape(dimensions, -1).T)
    inside = ((grid > 0) & (grid < nodes - 1)).all(axis=1)
    points = grid + rng.uniform(-0.3, 0.3, grid.shape)
    cells = Delaunay(points).simplices
    corners = np.concatenate([np.ones((*cells.shape, 1)), points[cells]], axis=2)
    volumes, gradients = np.abs(np.linalg.det(corners)), np.linalg.inv(corners)[:, 1:]
    c = contrast ** rng.random((len(cells), 1, 1))
    local = volumes[:, None, None] * (c * (gradients.mT @ gradients) + wind * gradients[:, :1])
    rows, columns = np.broadcast_arrays(cells[:, :, None], cells[:, None, :])
    A = sparse.csr_array((local.ravel(), (rows.ravel(), columns.ravel())))
    return equilibrated(A[inside][:, inside])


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

#: Less friendly ones: poor numbering, variable coefficients, small stiff matrices, odd widths.
AWKWARD = {
    "cg-mesh3d": ("cg", 12, lambda: unstructured(50, 3, contrast=100)),
    "cg-mesh2d": ("cg", 5, lambda: unstructured(300, 2, contrast=100)),
    "cg-mesh3d-single": ("cg", 1, lambda: unstructured(60, 3)),
    "cg-nasa4704": ("cg", 7, lambda: equilibrated(suitesparse("nasa4704"))),
    "cg-bcsstk14": ("cg", 20, lambda: equilibrated(suitesparse("bcsstk14"))),
    "amg-mesh3d": ("amg", 10, lambda: unstructured(50, 3, contrast=100)),
    "gmres-mesh3d": ("gmres", 13, lambda: unstructured(40, 3, wind=0.1, contrast=10)),
    "gmres-mesh2d": ("gmres", 3, lambda: unstructured(200, 2, wind=0.1, contrast=10)),
    "gmres-orsreg": ("gmres", 6, lambda: equilibrated(suitesparse("orsreg_1"))),
    "sstep-mesh3d": ("gmres", 1, lambda: unstructured(60, 3, wind=0.1)),
}


def build(name: str) -> Problem:
    """Raises OSError if the matrix is SuiteSparse's, and neither cached nor within reach."""
    method, columns, matrix = (CATALOGUE | AWKWARD)[name]
    A = matrix()
    A.sort_indices()
    return Problem(method, A, np.random.default_rng(0).standard_normal((A.shape[0], columns)))
