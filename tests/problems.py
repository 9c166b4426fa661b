"""Test problems, named for what is hard about them, and independent measures of an answer."""

import numpy as np
import scipy.io
import scipy.sparse as sp

from krylovqr._api.operators import checked_square
from krylovqr._api.preconditioners.operator import linear_operator

DTYPES = [np.float32, np.float64, np.complex64, np.complex128]


def random_array(shape, dtype=np.float64, seed=0):
    rng = np.random.default_rng(seed)
    values = rng.standard_normal(shape)
    if np.dtype(dtype).kind == "c":
        values = values + 1j * rng.standard_normal(shape)
    return values.astype(dtype)


def tridiagonal(n=50, dtype=np.float64):
    """Well conditioned, symmetric and positive definite."""
    T = sp.diags_array([-1.0, 4.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    return sp.csr_array(T, dtype=dtype)


def relative_residuals(A, X, B):
    """‖b − A·x‖/‖b‖ for each column, in double precision and safe from overflow."""
    X, B = (np.asarray(V, np.complex128).reshape(len(V), -1) for V in (X, B))
    size = np.abs(B).max(axis=0)
    size[size == 0] = 1
    X, B = X / size, B / size
    return np.linalg.norm(B - A @ X, axis=0) / np.maximum(np.linalg.norm(B, axis=0), 1)


def convection_diffusion(size=20, dtype=np.float64, wind=0.3):
    """Unsymmetric, and slow enough to need several restarts."""
    line = sp.diags_array([-1 - wind, 2.0, -1 + wind], offsets=[-1, 0, 1], shape=(size, size))
    A = sp.kronsum(line, line)
    if np.dtype(dtype).kind == "c":
        A = A + 0.1j * sp.eye_array(size**2)
    return sp.csr_array(A, dtype=dtype)


def poisson(size=20, dtype=np.float64):
    """Hermitian positive definite; if complex, under a change of phases."""
    A = convection_diffusion(size, wind=0)
    if np.dtype(dtype).kind == "c":
        phases = sp.diags_array(np.exp(1j * np.arange(size**2)))
        A = phases @ A @ phases.conj()
    return sp.csr_array(A, dtype=dtype)


def neumann(size=12):
    """Singular: it annihilates the constants."""
    A = convection_diffusion(size, wind=0)
    return sp.csr_array(A - sp.diags_array(A.sum(axis=1)))


def staggered_stokes(size=8, dtype=np.float64):
    """An enclosed flow on a marker-and-cell grid, so the pressure has a free constant."""
    step = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(size - 1, size))
    along = step @ step.T
    across = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(size, size))
    K = sp.block_diag([sp.kronsum(across, along), sp.kronsum(along, across)])
    F = sp.vstack([sp.kron(step, sp.eye_array(size)), sp.kron(sp.eye_array(size), step)])
    A = sp.block_array([[K, F], [F.T, None]], format="csr")
    if np.dtype(dtype).kind == "c":
        phases = sp.diags_array(np.exp(0.1j * random_array(A.shape[0])))
        A = phases @ A @ phases.conj()
    A = sp.csr_array(A, dtype=dtype)
    A.eliminate_zeros()
    return A


def curl(cells):
    """From the edges of a cube of cells to its faces."""
    step = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(cells, cells + 1))
    c, n = sp.eye_array(cells), sp.eye_array(cells + 1)

    def along(x, y, z):
        return sp.kron(sp.kron(x, y), z)

    blocks = [
        [None, -along(n, c, step), along(n, step, c)],
        [along(c, n, step), None, -along(step, n, c)],
        [-along(c, step, n), along(step, c, n), None],
    ]
    return sp.block_array(blocks, format="csr")


def public_matrix(folder, name):
    return sp.csr_array(scipy.io.mmread(folder / f"{name}.mtx.gz", spmatrix=False))


def inverse_diagonal(A):
    return sp.diags_array(1 / A.diagonal()).tocsr()


def equilibrated(A):
    D = sp.diags_array(np.abs(A.diagonal()) ** -0.5)
    return sp.csr_array(D @ A @ D)


def assert_solved(A, result, B, rtol):
    """``info`` is 0, and the true residuals pass up to the rounding error of computing them."""
    X, info = result
    assert info == 0, getattr(result, "message", info)
    assert X.shape == B.shape
    assert (relative_residuals(A, X, B) <= rtol + rounding_error(A, X, B)).all()


def rounding_error(A, X, B):
    """A bound on the error of `relative_residuals` in X's precision."""
    eps = np.finfo(X.dtype).eps
    return 4 * eps * (relative_residuals(-abs(A), np.abs(X), np.abs(B)))


def exposed(set_up):
    """A set-up that only `solve` calls, as a function like the public ones."""

    def preconditioner(A):
        matrix = checked_square(A, "A")
        return linear_operator(set_up(matrix), matrix)

    return preconditioner
