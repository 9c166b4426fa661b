"""`solve` and `Solver` on CuPy's arrays: on the mock GPU, or under --device cuda."""

import numpy as np
import pytest
import scipy.sparse
from automatic import hard_systems as systems
from problems import random_array, relative_residuals

import krylovqr
from krylovqr._backends.cuda import cuda_backend

pytestmark = pytest.mark.usefixtures("cupy")

KINDS = {
    "elliptic": lambda: systems.laplacian(9),
    "negative": lambda: -systems.laplacian(9),
    "semidefinite": lambda: systems.neumann(9),
    "mass": lambda: systems.shifted(2, 9),
    "convection": lambda: systems.convection(9),
    "saddle": lambda: systems.stokes(6),
    "real waves": lambda: systems.shifted(-0.4, 9),
    "damped waves": lambda: systems.shifted(-0.4 - 0.04j, 9),
    "eddy currents": lambda: systems.eddy_currents(6),
    "no diagonal": lambda: scipy.sparse.csr_array(systems.convection(5)[::-1]),
}


def on_gpu(A, B):
    gpu = cuda_backend()
    return gpu.sparse.csr_matrix(A), gpu.asarray(B)


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_matrix(kind, expensive_factors):
    A = KINDS[kind]()
    B = A @ random_array((A.shape[0], 2), A.dtype)
    X = krylovqr.solve(*on_gpu(A, B))
    assert relative_residuals(A, X.get(), B).max() <= 1e-8


def test_a_solver_is_reused_transposed_and_updated():
    A, B = systems.convection(7), random_array((343, 2))
    on_device, b = on_gpu(A, B)
    inverse = krylovqr.Solver(on_device)
    assert relative_residuals(A, inverse.solve(b).get(), B).max() <= 1e-8
    assert relative_residuals(A, inverse.solve(2 * b).get(), 2 * B).max() <= 1e-8
    assert relative_residuals(A.T, (inverse.T @ b).get(), B).max() <= 1e-8
    inverse.update(1.1 * on_device)
    assert relative_residuals(1.1 * A, (inverse @ b).get(), B).max() <= 1e-8


def test_once_it_is_set_up_nothing_tall_leaves_the_device(mock_gpu, expensive_factors):
    A, B = on_gpu(systems.laplacian(16), random_array((16**3, 2)))
    inverse = krylovqr.Solver(A)
    inverse.solve(B)
    with mock_gpu.traffic() as traffic:
        inverse.solve(B[::-1])
    assert "CG with amg" in inverse.plan
    assert max(traffic.downloads + traffic.uploads) < B.nbytes // 2


def test_a_system_with_no_solution_is_refused():
    with pytest.raises(krylovqr.ConvergenceError):
        krylovqr.solve(*on_gpu(systems.neumann(4), np.ones(64)))
