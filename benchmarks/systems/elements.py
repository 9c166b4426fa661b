"""Finite elements for the applications. Most are assembled by scikit-fem."""

import itertools
from typing import Any

import numpy as np
import scipy.sparse as sp
import skfem
from scipy.ndimage import gaussian_filter
from skfem.helpers import dd, ddot, div, dot, grad, jump, mul
from skfem.models import laplace, unit_load
from skfem.models.elasticity import lame_parameters, linear_elasticity

from . import System, noise


class Cantilever:
    """Multilinear elasticity on a box of unit cells, clamped at x = 0, with three load cases."""

    def __init__(self, shape: tuple[int, ...], nu: float = 0.3) -> None:
        d = len(shape)
        corners = np.array(list(itertools.product((0, 1), repeat=d)))
        mu = 1 / (2 * (1 + nu))
        lam = nu / (1 - nu**2) if d == 2 else nu / ((1 + nu) * (1 - 2 * nu))  # plane stress in 2-D
        K = np.zeros((2**d, d, 2**d, d))
        for point in itertools.product(0.5 + np.array([-0.5, 0.5]) / 3**0.5, repeat=d):
            factors = np.where(corners, point, 1 - np.array(point))
            G = factors.prod(1)[:, None] / factors * (2 * corners - 1)  # the shapes' gradients
            K += (
                lam * np.einsum("ai,bj->aibj", G, G)
                + mu * np.einsum("aj,bi->aibj", G, G)
                + mu * np.einsum("ab,ij->aibj", G @ G.T, np.eye(d))
            ) / 2**d
        K = K.reshape(d * 2**d, -1)
        self.element, self.shape = (K + K.T) / 2, shape

        nodes = np.arange(np.prod(np.add(shape, 1))).reshape(np.add(shape, 1))
        cells = np.stack([nodes[tuple(map(slice, c, c + shape))].ravel() for c in corners], 1)
        self.unknowns = (d * cells[:, :, None] + np.arange(d)).reshape(len(cells), -1).astype("i4")
        self.free = slice(d * nodes[0].size, None)
        loads = np.zeros((d * nodes.size, 3))
        for j, (x, y, direction) in enumerate([(-1, 0, 1), (-1, -1, 0), (shape[0] // 2, -1, 1)]):
            loads[d * nodes[x, y] + direction, j] = -1
        self.loads = loads[self.free]

    def stiffness(self, density: np.ndarray) -> sp.csr_array:
        """With the modulus 1e-9 + density³ of topology optimization."""
        k, moduli = len(self.element), 1e-9 + density.ravel() ** 3
        places = np.repeat(self.unknowns, k, 1).ravel(), np.tile(self.unknowns, k).ravel()
        K = sp.csr_array((np.outer(moduli, self.element).ravel(), places))
        return K[self.free, self.free]

    def lattice(self, spacing: int) -> np.ndarray:
        """The density of a truss, as late in an optimization."""
        (x, y), (length, height) = np.indices(self.shape), self.shape
        is_bar = ((x + y) % spacing < 3) | ((x - y) % spacing < 3)
        is_frame = (y < 2) | (y >= height - 2) | (x >= length - 2)
        density = gaussian_filter(1.0 * (is_bar | is_frame), 0.6)
        return np.where(density < 0.05, 0, density)


def simp2d() -> System:
    """A truss from topology optimization, with a contrast of 1e9."""
    body = Cantilever((300, 100))
    return body.stiffness(body.lattice(33)), body.loads


def vibration3d() -> System:
    """K·(1 + 0.02i) − ω²·M of a cantilever, above its first twenty or so modes."""
    body = Cantilever((48, 16, 12))
    K = body.stiffness(np.ones(body.shape))
    return K * (1 + 0.02j) - 0.15**2 * sp.eye_array(K.shape[0]), body.loads + 0j


def navier_stokes2d(reynolds: float = 1000, cells: int = 64) -> System:
    """Newton's Jacobian about a vortex in a cavity, with Taylor-Hood elements."""
    mesh = skfem.MeshTri.init_tensor(*[np.linspace(0, 1, cells + 1)] * 2)
    U = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTriP2()), intorder=4)
    P = U.with_element(skfem.ElementTriP1())
    x, y = U.doflocs
    vortex = np.where(
        np.arange(U.N) % 2,
        8 * (4 * x**3 - 6 * x**2 + 2 * x) * (y**4 - y**2),
        -8 * (x**4 - 2 * x**3 + x**2) * (4 * y**3 - 2 * y),
    )
    L = skfem.BilinearForm(lambda u, v, w: ddot(grad(u), grad(v))).assemble(U)
    D = skfem.BilinearForm(lambda u, q, w: -div(u) * q).assemble(U, P)
    convection = skfem.BilinearForm(lambda u, v, w: dot(mul(grad(u), w.a) + mul(grad(w.a), u), v))
    C = convection.assemble(U, a=U.interpolate(vortex))
    J = sp.block_array([[L / reynolds + C, D.T], [D, None]]).tocsr()
    free = np.setdiff1d(np.arange(J.shape[0]), np.append(U.get_dofs().all(), U.N))
    return J[free][:, free], (J @ np.append(vortex, np.zeros(P.N)))[free, None]


def solid(mesh: Any, nu: float) -> System:
    """Quadratic tetrahedra. The load is random: under a smooth one, no solver reaches 1e-8."""
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTetP2()), intorder=2)
    K = linear_elasticity(*lame_parameters(1.0, nu)).assemble(basis)
    clamped = basis.get_dofs(lambda x: x[0] == 0)
    return skfem.condense((K + K.T) / 2, noise(basis.N, 1)[:, 0], D=clamped, expand=False)


def incompressible3d() -> System:
    """A rubber block."""
    return solid(skfem.MeshTet.init_tensor(*[np.linspace(0, 1, 12)] * 3), nu=0.499)


def thin_solid() -> System:
    """A sheet that is a hundred times as wide as it is thick."""
    x = np.linspace(0, 1, 31)
    return solid(skfem.MeshTet.init_tensor(x, x, np.array([0, 0.01])), nu=0.3)


def under_unit_load(basis: Any, K: Any) -> System:
    """Fixed along the whole boundary."""
    return skfem.condense(K, unit_load.assemble(basis), D=basis.get_dofs(), expand=False)


def plate() -> System:
    """A clamped Kirchhoff plate, with Morley elements."""
    basis = skfem.Basis(skfem.MeshTri().refined(7), skfem.ElementTriMorley())
    K = skfem.BilinearForm(lambda u, v, w: ddot(dd(u), dd(v))).assemble(basis)
    return under_unit_load(basis, (K + K.T) / 2)


def poisson_p4() -> System:
    """Quartic triangles."""
    basis = skfem.Basis(skfem.MeshTri().refined(6), skfem.ElementTriP4())
    return under_unit_load(basis, laplace.assemble(basis))


def anisotropic() -> System:
    """Diffusion that is a million times stronger along a line at 30° to the grid."""
    c, s = np.cos(np.pi / 6), np.sin(np.pi / 6)

    @skfem.BilinearForm
    def diffusion(u: Any, v: Any, _: Any) -> Any:
        (ux, uy), (vx, vy) = u.grad, v.grad
        return (c * ux + s * uy) * (c * vx + s * vy) + 1e-6 * (c * uy - s * ux) * (c * vy - s * vx)

    mesh = skfem.MeshQuad.init_tensor(*[np.linspace(0, 1, 351)] * 2)
    basis = skfem.Basis(mesh, skfem.ElementQuad1())
    return under_unit_load(basis, diffusion.assemble(basis))


def dg() -> System:
    """Discontinuous quadratic triangles, with a symmetric interior penalty."""
    mesh = skfem.MeshTri.init_tensor(*[np.linspace(0, 1, 81)] * 2)
    element = skfem.ElementDG(skfem.ElementTriP2())
    cells = skfem.Basis(mesh, element)
    sides = [skfem.InteriorFacetBasis(mesh, element, side=side) for side in (0, 1)]

    @skfem.BilinearForm
    def inner(u: Any, v: Any, w: Any) -> Any:
        ju, jv = jump(w, u, v)
        return 40 * ju * jv / w.h - (dot(grad(u), w.n) * jv + dot(grad(v), w.n) * ju) / 2

    @skfem.BilinearForm
    def outer(u: Any, v: Any, w: Any) -> Any:
        return 40 * u * v / w.h - dot(grad(u), w.n) * v - dot(grad(v), w.n) * u

    K = laplace.assemble(cells) + skfem.asm(inner, sides, sides)
    K += outer.assemble(skfem.FacetBasis(mesh, element))
    return (K + K.T) / 2, unit_load.assemble(cells)


def darcy3d() -> System:
    """Mixed Raviart-Thomas elements, in a log-normal permeability."""
    mesh = skfem.MeshTet.init_tensor(*[np.linspace(0, 1, 17)] * 3)
    U = skfem.Basis(mesh, skfem.ElementTetRT0())
    P = U.with_element(skfem.ElementTetP0())
    field = gaussian_filter(np.random.default_rng(0).standard_normal((64, 64, 64)), 2)
    centres = mesh.p[:, mesh.t].mean(1)
    permeability = np.exp(3 * field / field.std())[tuple((64 * centres).astype(int))]
    M = skfem.BilinearForm(lambda u, v, w: dot(u, v) / permeability[:, None]).assemble(U)
    D = skfem.BilinearForm(lambda u, q, w: u.div * q).assemble(U, P)
    b = np.append(np.zeros(U.N), unit_load.assemble(P))
    return sp.block_array([[(M + M.T) / 2, D.T], [D, None]]), b
