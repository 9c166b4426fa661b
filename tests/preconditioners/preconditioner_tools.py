"""Matrices and measures that the tests of the preconditioners share."""

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from numpy.testing import assert_allclose
from problems import random_array, relative_residuals

from krylovqr._backends import backend_for
from krylovqr._space.reductions import Reductions
from krylovqr.preconditioners import amg, chebyshev, ilu, jacobi

every_kind = pytest.mark.parametrize("kind", [jacobi, chebyshev, ilu, amg])
dividing_kinds = pytest.mark.parametrize("kind", [jacobi, chebyshev, amg])


def diffusion(m, contrast=0.0, neumann=False):
    """−∇·(c∇u) on an m×m grid, with log c normal, of deviation ``contrast``, on each edge."""
    step = sp.diags_array([1.0, -1.0], offsets=[0, -1], shape=(m + 1, m)).tocsr()
    step, eye = step[1:-1] if neumann else step, sp.eye_array(m)
    gradient = sp.vstack([sp.kron(step, eye), sp.kron(eye, step)])
    c = np.exp(contrast * random_array(gradient.shape[0]))
    return sp.csr_array(gradient.T @ sp.diags_array(c) @ gradient)


def scaled(A, factors):
    D = sp.diags_array(factors)
    return sp.csr_array(D.conj() @ A @ D)


def badly_scaled(A):
    return scaled(A, 10 ** random_array(A.shape[0]))


def complex_hermitian(A):
    return scaled(A, np.exp(0.3j * random_array(A.shape[0])))


def with_hub(A):
    """One more node, weakly tied to every other."""
    n = A.shape[0]
    tie = sp.csr_array(np.full((n, 1), -1e-3))
    blocks = [[A + 1e-3 * sp.eye_array(n), tie], [tie.T, sp.csr_array([[1e-3 * n]])]]
    return sp.block_array(blocks, format="csr")


def dense(M):
    return M @ np.eye(M.shape[0])


def assert_close(actual, expected, tolerance=1e-11):
    assert_allclose(actual, expected, rtol=0, atol=tolerance * abs(expected).max(initial=0))


def assert_hermitian_positive_definite(M, A):
    root = np.sqrt(abs(A.diagonal()))
    balanced = root[:, None] * dense(M) * root
    assert_close(balanced, balanced.conj().T)
    assert np.linalg.eigvalsh(balanced)[0] > 0


def cg_steps(A, M, b=None):
    b, steps = random_array(A.shape[0], A.dtype) if b is None else b, []
    x, _ = sla.cg(A, b, M=M, rtol=1e-8, maxiter=2000, callback=steps.append)
    assert relative_residuals(A, x, b) < 2e-8
    return len(steps)


def gmres_steps(A, M, b=None):
    b, steps = random_array(A.shape[0], A.dtype) if b is None else b, []
    options = {"restart": 30, "maxiter": 20, "callback_type": "pr_norm"}
    y, _ = sla.gmres(sla.aslinearoperator(A) @ M, b, rtol=1e-8, callback=steps.append, **options)
    assert relative_residuals(A, M @ y, b) < 2e-8
    return len(steps)


def applied(M, X, device):
    """M·X as the solvers compute it."""
    backend = backend_for(device)
    out = backend.empty(X.shape, X.dtype)
    M._linear_map().bind(backend, X.dtype, Reductions()).apply(backend.asarray(X), out)
    return backend.to_host(out)
