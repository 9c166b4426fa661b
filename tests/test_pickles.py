"""What users stored with an earlier release opens, and means what it did."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from problems import assert_solved

import krylovqr
from krylovqr import gallery

A = gallery.poisson((15, 15))


@pytest.fixture(scope="module")
def stored():
    return pickle.loads((Path(__file__).parent / "pickles" / "version1.pickle").read_bytes())


def test_a_result(stored):
    result, B = stored["result"], stored["B"]
    assert_solved(A, result, B, 1e-5)
    assert result.status is krylovqr.Status.CONVERGED
    assert result.history.shape == (result.iterations + 1, 2)
    assert result.stats.matvecs > result.iterations
    assert result.message in repr(result)


def test_an_orthogonalizer(stored):
    orthogonalizer, R = stored["orthogonalizer"]
    assert repr(orthogonalizer.sketch) == "MultiSketch(3, sizes='paper', stages='both')"
    np.testing.assert_allclose(krylovqr.qr(stored["B"], orthogonalizer)[1], R, atol=1e-12)
    assert_solved(A, krylovqr.block_gmres(A, stored["B"], orth=orthogonalizer), stored["B"], 1e-5)


@pytest.mark.parametrize("name", ["jacobi", "chebyshev", "amg", "amg of one level"])
def test_a_preconditioner(stored, name):
    M, product, adjoint_product = stored["preconditioners"][name]
    B = stored["B"][: M.shape[0]]
    np.testing.assert_allclose(M @ B, product, atol=1e-12)
    np.testing.assert_allclose(M.H @ B, adjoint_product, atol=1e-12)
    matrix = A if name == "amg" else gallery.convection_diffusion((6, 6))
    assert_solved(matrix, krylovqr.block_gmres(matrix, B, M=M), B, 1e-5)
