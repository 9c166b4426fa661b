"""Matrices that need pivots or are saddle points, and how to try a preconditioner on them."""

import numpy as np
import pytest
import scipy.sparse as sp
from problems import assert_solved, convection_diffusion, random_array

import krylovqr

PUBLIC = [
    "1138_bus", "bcsstk14", "bcsstk18", "bp_1200", "hangGlider_2", "jpwh_991", "memplus",
    "mhd1280b", "nasa4704", "nos3", "orsreg_1", "rajat19", "sherman5", "west0479", "young1c",
]  # fmt: skip


def steps(A, M, solver=krylovqr.block_gmres, columns=2, **options):
    """To solve a consistent system, which it must."""
    rtol = 1e-8 if np.finfo(A.dtype).bits == 64 else 1e-4
    B = A @ random_array((A.shape[0], columns), A.dtype)
    result = solver(A, B, M=M, rtol=rtol, maxiter=200, **options)
    assert_solved(A, result, B, rtol)
    return result.iterations


def in_odd_units(A, decades=6):
    rows, columns = 10 ** np.random.default_rng(0).uniform(0, decades, (2, A.shape[0]))
    return sp.csr_array(sp.diags_array(rows) @ A @ sp.diags_array(columns))


def with_shuffled_rows(A):
    """So that the diagonal is nearly all zero."""
    return sp.csr_array(A[np.random.default_rng(0).permutation(A.shape[0])])


def indefinite(size=20, dtype=np.float64):
    """Helmholtz's equation at six points to a wavelength, with no damping."""
    return sp.csr_array(convection_diffusion(size, wind=0) - sp.eye_array(size**2), dtype=dtype)


def stokes(points, dimension=2, *, enclosed=True, time_step=np.inf, stabilized=False):
    """Taylor-Hood elements, or linear ones with a pressure Laplacian. Returns the pressures too."""
    fem, models, mesh = _finite_elements(points, dimension)
    linear = mesh.elem()
    quadratic = (fem.ElementTriP2 if dimension == 2 else fem.ElementTetP2)()
    u = fem.Basis(mesh, fem.ElementVector(linear if stabilized else quadratic))
    p = u.with_element(linear)
    K = models.vector_laplace.assemble(u) + _vector_mass(fem, u) / time_step
    G = fem.BilinearForm(lambda u, q, _: np.trace(u.grad) * q).assemble(u, p)
    C = -0.1 / points**2 * models.laplace.assemble(p) if stabilized else None
    walls = mesh.facets_satisfying(lambda x: enclosed | (x[0] < 1), boundaries_only=True)
    free = np.setdiff1d(np.arange(u.N + p.N), u.get_dofs(walls).all())
    return sp.block_array([[K, G.T], [G, C]], format="csr")[free][:, free], free >= u.N


def optimal_control(points, weight=1e-2):
    """The KKT system for a source whose solution of Poisson's equation is nearest to a target."""
    fem, models, mesh = _finite_elements(points, 2)
    basis, inner = fem.Basis(mesh, mesh.elem()), mesh.interior_nodes()
    K, M = (form.assemble(basis)[inner][:, inner] for form in (models.laplace, models.mass))
    A = sp.csr_array(sp.block_array([[M, None, K], [None, weight * M, -M], [K, -M, None]]))
    return A, A.diagonal() == 0


def with_mean_pressure(A, second):
    """One more constraint, which touches only other constraints."""
    row = sp.csr_array(second[None] / second.sum())
    return sp.block_array([[A, row.T], [row, None]], format="csr"), np.append(second, True)


def darcy(points):
    """The mixed form of Poisson's equation, with Raviart-Thomas elements."""
    fem, _, mesh = _finite_elements(points, 2)
    u = fem.Basis(mesh, fem.ElementTriRT0())
    G = fem.BilinearForm(lambda u, q, _: u.div * q).assemble(u, u.with_element(fem.ElementTriP0()))
    A = sp.block_array([[_vector_mass(fem, u), G.T], [G, None]], format="csr")
    return A, np.arange(A.shape[0]) >= u.N


def _finite_elements(points, dimension):
    fem = pytest.importorskip("skfem")
    kind = fem.MeshTri if dimension == 2 else fem.MeshTet
    mesh = kind.init_tensor(*[np.linspace(0, 1, points)] * dimension)
    return fem, pytest.importorskip("skfem.models"), mesh


def _vector_mass(fem, basis):
    return fem.BilinearForm(lambda u, v, _: (u * v).sum(axis=0)).assemble(basis)
