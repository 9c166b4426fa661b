"""Eigenproblems, named for what is hard about them, and a check of an answer against LAPACK."""

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from problems import neumann, poisson

from krylovqr import gallery


def free_membrane(size=16):
    """Bilinear elements with no support: the stiffness is singular, and the mass is not lumped."""
    step = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(size - 1, size))
    K = step.T @ step
    M = abs(step.T @ step) / 6 + sp.diags_array(K.diagonal()) / 6
    return sp.csr_array(sp.kron(K, M) + sp.kron(M, K)), sp.csr_array(sp.kron(M, M))


def uneven_masses():
    return poisson(16), sp.diags_array(10 ** np.random.default_rng(0).uniform(-3, 3, 256)).tocsr()


def disconnected_graph():
    """Six zero eigenvalues, three of them from nodes without edges."""
    parts = neumann(14), neumann(9), neumann(2), sp.csr_array((3, 3))
    return sp.block_diag(parts, format="csr"), None


def potential_well(size=16):
    """Indefinite, although its diagonal is positive."""
    x, y = np.meshgrid(*2 * [np.linspace(-2, 2, size)])
    return poisson(size) - sp.diags_array(np.exp(-(x**2) - y**2).ravel()), None


def spin_ring(spins=8):
    """Heisenberg's: indefinite, degenerate, and with zeros on its diagonal."""
    states, H = np.arange(2**spins), sp.csr_array((2**spins, 2**spins))
    for i, j in enumerate(np.roll(range(spins), 1)):
        differ = (states >> i ^ states >> j) & 1
        H += sp.diags_array(0.25 - differ / 2)
        H += sp.csr_array((differ / 2, (states, states ^ (1 << i | 1 << j))), H.shape)
    return H, None


def buckled_membrane():
    K, M = free_membrane()
    return K - 0.3 * M, M


HARD = {
    "repeated values": lambda: (gallery.poisson((6, 6, 6)), None),
    "free membrane": free_membrane,
    "uneven masses": uneven_masses,
    "disconnected graph": disconnected_graph,
    "potential well": potential_well,
    "spin ring": spin_ring,
    "buckled membrane": buckled_membrane,
    "offset": lambda: (poisson(16) @ poisson(16) + 100 * sp.eye_array(256), None),
    "identity": lambda: (sp.eye_array(100, format="csr"), None),
    "zero": lambda: (sp.csr_array((100, 100)), None),
}


def dense(A):
    A = A.toarray() if sp.issparse(A) else A
    return A.astype(np.promote_types(A.dtype, float))


def assert_eigenpairs(pairs, A, k, mass=None, largest=False, rtol=1e-6):
    """Values, residuals and orthonormality, each to ``rtol`` or to rounding level."""
    values, X = pairs
    A, eps = dense(A), np.finfo(X.dtype).eps
    M = np.eye(len(A)) if mass is None else dense(mass)
    spectrum = scipy.linalg.eigh(A, M, eigvals_only=True)
    expected = spectrum[-k:] if largest else spectrum[:k]
    tolerance = rtol * abs(expected).max() + 30 * eps * abs(spectrum).max()
    assert X.shape == (len(A), k)
    assert values.dtype == X.real.dtype
    assert (np.diff(values) >= 0).all()
    np.testing.assert_allclose(values, expected, rtol=0, atol=tolerance)
    residuals = (A @ X - M @ X * values) / np.sqrt(M.diagonal())[:, None]
    assert np.linalg.norm(residuals, axis=0).max() <= 1.01 * tolerance
    np.testing.assert_allclose(X.conj().T @ M @ X, np.eye(k), atol=300 * eps)
