"""Test problems, named for what is hard about them, and independent measures of an answer."""

import numpy as np
import scipy.sparse as sp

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
