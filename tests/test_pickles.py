"""What users stored with an earlier release opens, and means what it did."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from problems import assert_solved
from scipy.sparse.linalg import LinearOperator

import krylovqr
from krylovqr import gallery

A, C = gallery.poisson((15, 15)), gallery.convection_diffusion((6, 6))


class UsersOperator(LinearOperator):
    """Stands in for SciPy's own operators, whose pickles do not open in its other releases."""

    def __setstate__(self, state):
        super().__init__(state["A"].dtype, state["A"].shape)
        self.A = state["A"]

    def _matmat(self, X):
        return self.A @ X

    def _rmatmat(self, X):
        return self.A.T.conj() @ X


class Unpickler(pickle.Unpickler):
    def find_class(self, module, name):
        is_operator = module == "scipy.sparse.linalg._interface"
        return UsersOperator if is_operator else super().find_class(module, name)


def opened(version):
    with (Path(__file__).parent / f"pickles/version{version}.pickle").open("rb") as file:
        return Unpickler(file).load()


@pytest.fixture(scope="module", params=[1, 2])
def stored(request):
    return opened(request.param)


def test_a_result(stored):
    result, B = stored["result"], stored["B"]
    assert_solved(A, result, B, 1e-5)
    assert result.status is krylovqr.Status.CONVERGED
    assert result.history.shape == (result.iterations + 1, 2)
    assert result.stats.matvecs > result.iterations
    assert result.message in repr(result)


def test_an_orthogonalizer(stored):
    orthogonalizer, R = stored["orthogonalizer"]
    assert isinstance(orthogonalizer, krylovqr.RandCholQR)
    assert repr(orthogonalizer.sketch) == "MultiSketch(3, sizes='paper', stages='both')"
    np.testing.assert_allclose(krylovqr.qr(stored["B"], orthogonalizer)[1], R, atol=1e-12)
    assert_solved(A, krylovqr.block_gmres(A, stored["B"], orth=orthogonalizer), stored["B"], 1e-5)


def test_every_preconditioner(stored):
    matrices = stored.get("matrices", {"amg": A})
    for name, (M, product, adjoint_product) in stored["preconditioners"].items():
        B, matrix = stored["B"][: M.shape[0]], matrices.get(name, C)
        for each in M, pickle.loads(pickle.dumps(M)):
            np.testing.assert_allclose(each @ B, product, atol=1e-12, err_msg=name)
            np.testing.assert_allclose(each.H @ B, adjoint_product, atol=1e-12, err_msg=name)
        assert_solved(matrix, krylovqr.block_gmres(matrix, B, M=M), B, 1e-5)


def test_a_solver_with_its_options():
    stored = opened(2)
    B, solvers = stored["B"][:36], stored["solvers"]
    for solver in solvers.values():
        np.testing.assert_allclose(solver @ B, np.linalg.solve(C.toarray(), B), atol=1e-6)
    assert solvers["named"].plan.startswith("GMRES with amg")
    assert solvers["given"].plan.startswith("GMRES with the given M")


def test_a_failure():
    error = opened(2)["failure"]
    assert isinstance(error, krylovqr.ConvergenceError)
    assert "singular" in str(error)
    assert error.result.x.shape == (2,)
