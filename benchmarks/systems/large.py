"""Large systems as applications hand them over: unscaled, and in the mesher's numbering."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.ndimage
import scipy.sparse as sp
import scipy.spatial

from . import System, noise


def point_sources(n: int, k: int) -> np.ndarray:
    B = np.zeros((n, k))
    B[np.random.default_rng(0).choice(n, k, replace=False), np.arange(k)] = 1
    return B


def faces(shape: tuple[int, ...]) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """For each axis, the cells before and after each inner face."""
    cells = np.arange(np.prod(shape)).reshape(shape)
    for axis in range(len(shape)):
        yield axis, np.delete(cells, -1, axis).ravel(), np.delete(cells, 0, axis).ravel()


def laplacian(n: int, i: np.ndarray, j: np.ndarray, weights: np.ndarray) -> sp.csr_array:
    W = sp.csr_array((weights, (i, j)), shape=(n, n))
    return sp.csr_array(sp.diags_array((W + W.T).sum(axis=1)) - W - W.T)


def diffusion(conductivity: np.ndarray, widths: list[np.ndarray]) -> sp.csr_array:
    """Finite volumes with harmonic means, grounded along the first face."""
    shape, n = conductivity.shape, conductivity.size
    h = [w.ravel() for w in np.meshgrid(*widths, indexing="ij")]
    volume, A = np.prod(h, axis=0), sp.csr_array((n, n))
    for axis, i, j in faces(shape):
        half = h[axis] ** 2 / (2 * conductivity.ravel() * volume)
        A = A + laplacian(n, i, j, 1 / (half[i] + half[j]))
    return A + sp.diags_array((np.arange(n) < n // shape[0]) / half)


def rock(shape: tuple[int, ...], decades: float, seed: int = 1) -> np.ndarray:
    field = scipy.ndimage.gaussian_filter(np.random.default_rng(seed).standard_normal(shape), 2)
    return 10 ** (decades * field / np.ptp(field))


def resistivity(size: int = 64, k: int = 32) -> System:
    """A survey: six decades of conductivity, and cells that grow toward the boundary."""
    widths = 1.3 ** np.maximum(abs(np.arange(size) - size / 2) - (size / 2 - 10), 0)
    A = diffusion(rock((size,) * 3, 6), [widths] * 3)
    return A, point_sources(A.shape[0], k)


def darcy2d(size: int = 1000) -> System:
    A = diffusion(rock((size, size), 4), [np.ones(size)] * 2)
    return A, noise(A.shape[0], 1)


def shuffled_cube(points: int, seed: int = 2) -> Any:
    """Tetrahedra on jittered points, numbered at random."""
    import skfem

    rng = np.random.default_rng(seed)
    mesh = skfem.MeshTet.init_tensor(*[np.linspace(0, 1, points)] * 3)
    p = mesh.p + rng.uniform(-0.2, 0.2, mesh.p.shape) / points * ((mesh.p > 0) & (mesh.p < 1))
    order = rng.permutation(p.shape[1])
    return skfem.MeshTet(np.ascontiguousarray(p[:, order]), np.argsort(order)[mesh.t])


def free_part(A: Any, fixed: np.ndarray) -> sp.csr_array:
    free = np.setdiff1d(np.arange(A.shape[0]), fixed)
    return sp.csr_array(A)[free][:, free]


def heat_fem(points: int = 64, k: int = 8) -> System:
    import skfem
    from skfem.models import laplace

    basis = skfem.Basis(shuffled_cube(points), skfem.ElementTetP1())
    A = free_part(laplace.assemble(basis), np.flatnonzero(basis.mesh.p[0] == 0))
    return A, noise(A.shape[0], k)


def elasticity3d(cells: tuple[int, ...] = (48, 24, 24), k: int = 12) -> System:
    """A steel block, clamped at one end. Nobody passes the rigid motions."""
    import skfem
    from skfem.models.elasticity import lame_parameters, linear_elasticity

    mesh = skfem.MeshHex.init_tensor(*(np.arange(c + 1) / 24 for c in cells))
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementHex1()), intorder=2)
    K = linear_elasticity(*lame_parameters(2e11, 0.3)).assemble(basis)
    A = free_part(K, basis.get_dofs(lambda x: x[0] == 0).all())
    return A, noise(A.shape[0], k)


def transport(size: int = 64, k: int = 8, peclet: int = 20) -> System:
    """Upwind finite volumes in a recirculating flow, at a cell Peclet number of up to 20."""
    shape, n = (size,) * 3, size**3
    x, y, _ = (c.ravel() for c in np.meshgrid(*[np.pi * np.arange(size) / size] * 3, indexing="ij"))
    wind = [np.sin(x) * np.cos(y), -np.cos(x) * np.sin(y), 0.2 * np.sin(2 * x)]
    A = diffusion(np.ones(shape), [np.ones(size)] * 3)
    for axis, i, j in faces(shape):
        u = peclet * (wind[axis][i] + wind[axis][j]) / 2
        rows, upstream = np.where(u > 0, j, i), np.where(u > 0, i, j)
        U = sp.csr_array((abs(u), (rows, upstream)), shape=(n, n))
        A = A + sp.diags_array(U.sum(axis=1)) - U
    return A, noise(n, k)


def waves(size: int = 48, k: int = 16, per_wavelength: int = 12) -> System:
    """Helmholtz's equation with an absorbing rim: complex symmetric and indefinite."""
    shape, n = (size,) * 3, size**3
    rim = np.maximum(abs(np.arange(size) - (size - 1) / 2) - (size / 2 - 8), 0) / 8
    damping = sum(r.ravel() ** 2 for r in np.meshgrid(rim, rim, rim, indexing="ij"))
    wavenumber = 2 * np.pi / per_wavelength / rock(shape, 0.3).ravel()
    A = sum(laplacian(n, i, j, np.ones(len(i))) for _, i, j in faces(shape))
    return A - sp.diags_array(wavenumber**2 * (1 + 1j * damping)), point_sources(n, k) + 0j


def stokes(points: int = 15, k: int = 4) -> System:
    """Taylor-Hood flow in a duct with one open end: a saddle point with a zero block."""
    import skfem
    from skfem.models.general import divergence
    from skfem.models.poisson import vector_laplace

    mesh = skfem.MeshTet.init_tensor(*[np.linspace(0, 1, points)] * 3)
    u = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTetP2()), intorder=2)
    D = divergence.assemble(u, u.with_element(skfem.ElementTetP1()))
    K = sp.bmat([[vector_laplace.assemble(u), -D.T], [-D, None]])
    A = free_part(K, u.get_dofs(mesh.facets_satisfying(lambda x: x[0] < 1, True)).all())
    return A, noise(A.shape[0], k) * (A.diagonal() != 0)[:, None]


def labels(n: int = 150_000, k: int = 10) -> System:
    """Label propagation on the neighbour graph of points in five dimensions."""
    rng = np.random.default_rng(3)
    points = rng.standard_normal((n, 5)) + 4 * rng.standard_normal((k, 5))[rng.integers(k, size=n)]
    distances, neighbours = scipy.spatial.KDTree(points).query(points, 8)
    weights = np.exp(-((distances[:, 1:] / distances[:, -1:]) ** 2)).ravel()
    L = laplacian(n, np.arange(n).repeat(7), neighbours[:, 1:].ravel(), weights)
    known = rng.random(n) < 1e-3
    B = known[:, None] * np.eye(k)[rng.integers(k, size=n)]
    return L + sp.diags_array(known + 1e-6), B
