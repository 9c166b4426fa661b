"""CG in the bilinear form, against a dense reference."""

import numpy as np
import pytest
import scipy.sparse as sp
from problems import assert_solved, inverse_diagonal, poisson, random_array

from krylovqr import Status
from krylovqr._api.system import Arguments, checked_system
from krylovqr._solvers.cg import cocg
from krylovqr._solvers.driver import solve
from krylovqr._solvers.lanczos import LanczosOptions
from krylovqr._solvers.monitor import Monitor


@pytest.fixture
def run(device):
    def run(A, B, M=None, rtol=1e-9, maxiter=None):
        given = Arguments(A, B, None, M, rtol, 0, maxiter, "auto", device=device)
        system = checked_system(given, lambda M: LanczosOptions())
        return solve(system, cocg, Monitor(system))

    return run


def damped_waves(size):
    return sp.csr_array(poisson(size) - sp.diags_array(np.linspace(0.3 + 0.1j, 1 + 0.5j, size**2)))


@pytest.mark.parametrize("preconditioned", [False, True])
def test_the_residual_is_orthogonal_to_the_conjugate_space(run, preconditioned):
    A, b = damped_waves(10), random_array((100, 1), complex)
    M = inverse_diagonal(A) if preconditioned else sp.eye_array(100)
    Q = np.linalg.qr(M @ b)[0]
    for _ in range(7):
        Q = np.linalg.qr(np.hstack([Q, M @ (A @ Q[:, -1:])]))[0]
    expected = Q @ np.linalg.solve(Q.T @ (A @ Q), Q.T @ b)
    result = run(A, b, M if preconditioned else None, maxiter=8)
    np.testing.assert_allclose(result.x, expected, rtol=1e-8)
    assert result.status is Status.MAX_ITERATIONS


@pytest.mark.parametrize(("dtype", "rtol"), [(np.complex64, 1e-4), (np.complex128, 1e-10)])
def test_several_columns(run, dtype, rtol):
    A, B = damped_waves(8).astype(dtype), random_array((64, 3), dtype)
    assert_solved(A, run(A, B, inverse_diagonal(A), rtol), B, rtol)


def test_a_breakdown_is_reported(run):
    """bᵀb = 0."""
    assert run(sp.diags_array([1.0, 2]), np.array([1, 1j])).status is Status.STALLED
