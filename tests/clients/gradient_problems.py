"""Small unsymmetric systems, on which a missing transpose or conjugate shows."""

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from krylovqr._automatic.methods import NAMED

N = 7


def random(shape, dtype, seed):
    real, imaginary = np.random.default_rng(seed).standard_normal((2, *shape))
    return (real + 1j * imaginary if np.dtype(dtype).kind == "c" else real).astype(dtype)


def matrix(dtype, seed=0):
    """In CSR, with an unsymmetric pattern and one stored zero."""
    pattern = np.random.default_rng(seed).random((N, N)) < 0.3
    pattern[0, 1] = True
    A = scipy.sparse.csr_array(
        (random((N, N), dtype, seed) * pattern + 6 * np.eye(N)).astype(dtype)
    )
    A.data[1] = 0
    return A


def inconsistent():
    """The Laplacian of a path, and a right-hand side outside its range."""
    A = 2 * np.eye(N) - np.eye(N, k=1) - np.eye(N, k=-1)
    A[0, 0] = A[-1, -1] = 1
    return A, np.ones(N)


class Counting(LinearOperator):
    """A matrix-free operator that records the width of each block."""

    def __init__(self, A):
        super().__init__(A.dtype, A.shape)
        self.A, self.widths = A, []

    def _matmat(self, X):
        self.widths.append(X.shape[1])
        return self.A @ X

    def _rmatmat(self, X):
        return self.A.conj().T @ X


def count_set_ups(monkeypatch):
    """A list that grows by one with each incomplete factorization."""
    made, original = [], NAMED["ilu"].build
    monkeypatch.setattr(NAMED["ilu"], "build", lambda *given: made.append(1) or original(*given))
    return made
