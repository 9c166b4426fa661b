"""Networks and finite differences, for the applications."""

import functools

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial import KDTree

from . import System


def grid_laplacian(*shape: int) -> sp.csr_array:
    lines = (sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(m, m)) for m in shape)
    return sp.csr_array(functools.reduce(sp.kronsum, lines))


def upwind3d(m: int = 48) -> System:
    """Transport in a swirl, with a diffusion of 1e-5."""
    I, h = sp.eye_array(m), 1 / (m + 1)
    x, y, z = (np.indices((m, m, m)).reshape(3, -1) + 1) * 2 * h - 1
    A = 1e-5 / h * grid_laplacian(m, m, m)
    for axis, wind in enumerate([2 * y * (1 - x**2), -2 * x * (1 - y**2), 0.05 * x * (1 - z**2)]):
        for sign in 1, -1:
            parts = [I - sp.eye_array(m, k=-sign) if k == axis else I for k in range(3)]
            A = A + sp.diags_array(np.maximum(sign * wind, 0)) @ functools.reduce(sp.kron, parts)
    return A, np.ones(m**3)


def helmholtz2d(m: int = 300) -> System:
    """Twelve points to a wavelength, an absorbing layer, and eight sources."""
    layer = np.maximum(np.abs(np.indices((m, m)) - m / 2).max(0) - (m / 2 - 25), 0).ravel() / 25
    B = np.zeros((m * m, 8), complex)
    B[30 * m + np.linspace(40, m - 40, 8).astype(int), np.arange(8)] = 1
    return grid_laplacian(m, m) - sp.diags_array((2 * np.pi / 12) ** 2 * (1 + 1j * layer**2)), B


def neumann_bordered(m: int = 300) -> System:
    """A pure Neumann problem, with a multiplier that fixes the mean."""
    L, mean = grid_laplacian(m, m), sp.csr_array(np.ones((1, m * m)) / m**2)
    A = sp.block_array([[L - sp.diags_array(L.sum(1)), mean.T], [mean, None]])
    return A, np.append(np.random.default_rng(0).standard_normal(m * m), 0)


def kkt_lp(m: int = 170) -> System:
    """A late interior-point step for flow on a grid, with barrier terms from 1e-8 to 1e8."""
    rng = np.random.default_rng(0)
    D, I = sp.eye_array(m - 1, m) - sp.eye_array(m - 1, m, k=1), sp.eye_array(m)
    N = sp.vstack([sp.kron(D, I), sp.kron(I, D)]).T.tocsr()[1:]  # incidences, less one node
    nodes, edges = N.shape
    barrier = 10 ** (np.where(rng.random(edges) < 0.55, -6, 6) + rng.uniform(-2, 2, edges))
    A = sp.block_array([[sp.diags_array(barrier), N.T], [N, -1e-8 * sp.eye_array(nodes)]])
    return A, A @ rng.standard_normal(A.shape[0])


def markov(m: int = 300) -> System:
    """The stationary law of a tandem queue. The last equation is replaced by Σx = 1."""
    up, I = sp.eye_array(m, k=1), sp.eye_array(m)
    rates = 10 * sp.kron(up, I) + 11 * sp.kron(up.T, up) + 10 * sp.kron(I, up.T)
    Q = (rates - sp.diags_array(rates.sum(1))).T.tocsr()
    return sp.vstack([Q[:-1], np.ones((1, m * m))]), np.eye(1, m * m, m * m - 1).T


def power_flow(n: int = 70_000) -> System:
    """Newton's Jacobian for a planar grid that is nearly a tree."""
    rng = np.random.default_rng(0)
    points = rng.random((n, 2))
    distance, j = KDTree(points).query(points, 8)
    near = sp.coo_array((distance[:, 1:].ravel(), (np.arange(n).repeat(7), j[:, 1:].ravel())))
    tree, extra = minimum_spanning_tree(near).tocoo(), rng.random(near.nnz) < 0.07
    i, j = np.append(tree.row, near.row[extra]), np.append(tree.col, near.col[extra])
    impedance = 10 ** rng.uniform(-4, -1, len(i)) * (rng.uniform(0.05, 0.5, len(i)) + 1j)
    W = sp.csr_array((1 / impedance, (i, j)), shape=(n, n))
    Y = sp.diags_array((W + W.T).sum(1)) - W - W.T
    voltage = np.exp(0.3j * np.sin(3 * points.sum(1)))
    V, I = sp.diags_array(voltage), sp.diags_array(Y @ voltage)
    by_angle, by_size = 1j * V @ (I - Y @ V).conj(), V @ (Y @ V).conj() + I.conj() @ V
    J = sp.block_array([[by_angle.real, by_size.real], [by_angle.imag, by_size.imag]]).tocsr()
    free = np.append(np.arange(1, n), n + 1 + np.flatnonzero(rng.random(n - 1) > 0.15))
    return J[free][:, free], 1e-2 * rng.standard_normal(len(free))
