"""`schur`, against dense block formulas and on finite-element saddle points."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from factor_problems import darcy, optimal_control, steps, stokes, with_mean_pressure
from numpy.linalg import LinAlgError
from numpy.testing import assert_allclose, assert_array_equal
from problems import DTYPES, poisson, random_array, staggered_stokes

import krylovqr
from krylovqr.preconditioners import lu, schur

FAMILIES = {
    "enclosed flow": (stokes, 9, 33),
    "open duct": (lambda points: stokes(points, 3, enclosed=False), 4, 7),
    "time step": (lambda points: stokes(points, time_step=1e-4), 9, 25),
    "stabilized": (lambda points: stokes(points, stabilized=True), 12, 48),
    "darcy": (darcy, 12, 48),
    "mean pressure": (lambda points: with_mean_pressure(*stokes(points)), 9, 20),
    "optimal control": (optimal_control, 48, 80),
}


def dense(M):
    return M @ np.eye(M.shape[0], dtype=M.dtype)


@pytest.mark.large
@pytest.mark.parametrize("family", FAMILIES)
def test_the_steps_hardly_grow_with_the_mesh_in_any_order(family, device):
    build, *sizes = FAMILIES[family]
    counts = []
    for A, second in map(build, sizes):
        order = np.random.default_rng(0).permutation(len(second))
        A, second = A[order][:, order], second[order]
        counts.append(steps(A, schur(A, second), device=device))
    assert counts[1] <= min(50, counts[0] + 12)


@pytest.mark.parametrize("dtype", DTYPES)
def test_serves_gmres_and_minres_in_every_dtype(dtype, device):
    A = staggered_stokes(6, dtype)
    assert steps(A, schur(A), device=device) <= 20
    assert steps(A, schur(A, triangular=False), krylovqr.block_minres, device=device) <= 40


@pytest.mark.parametrize("sign", [1, -1])
def test_with_exact_blocks_it_inverts_the_block_triangle(sign):
    A = sign * staggered_stokes(4, complex).toarray()[:-1, :-1]
    K, F, G = A[:24, :24], A[:24, 24:], A[24:, :24]
    S, zero = -G @ np.linalg.solve(K, F), np.zeros_like
    exact = {"first_inverse": lu, "schur_inverse": -np.linalg.inv(S)}
    upper, diagonal = np.block([[K, F], [zero(G), S]]), np.block([[K, zero(F)], [zero(G), -S]])
    assert_allclose(dense(schur(A, **exact)) @ upper, np.eye(39), atol=1e-12)
    M = schur(A, triangular=False, **exact)
    assert_allclose(dense(M) @ diagonal, sign * np.eye(39), atol=1e-12)


def test_a_function_gets_the_sparse_complement():
    A, seen = staggered_stokes(4)[:-1, :-1], []
    schur(A, schur_inverse=lambda S: seen.append(S.toarray()) or lu(S))
    assert_allclose(seen[0], -(A[24:, :24] @ A[:24, 24:]).toarray() / 4)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_block_diagonal_form_is_positive_definite(sign):
    M = dense(schur(sign * staggered_stokes(12, complex), triangular=False))
    assert_allclose(M, M.conj().T, atol=1e-10)
    assert np.linalg.eigvalsh(M)[0] > 0


def test_has_an_adjoint_and_pickles():
    M = schur(staggered_stokes(6, complex))
    assert_allclose(dense(M.H), dense(M).conj().T, atol=1e-12)
    assert_array_equal(dense(pickle.loads(pickle.dumps(M))), dense(M))


def test_takes_a_matrix_on_the_gpu(cupy):
    from cupyx.scipy.sparse import csr_matrix

    A, X = staggered_stokes(4), random_array((40, 2))
    assert_allclose((schur(csr_matrix(A)) @ cupy.asarray(X)).get(), schur(A) @ X, atol=1e-10)


@pytest.mark.parametrize("second", [slice(24, None), np.arange(40) >= 24, range(-16, 0)])
def test_the_constraints_may_be_named_in_several_ways(second):
    A = staggered_stokes(4)
    assert_array_equal(dense(schur(A, second)), dense(schur(A)))


@pytest.mark.parametrize(
    ("arguments", "error", "cause"),
    [
        ({"A": poisson(3)}, LinAlgError, "no zeros"),
        ({"A": sp.csr_array([[0.0, 1], [1, 0]])}, LinAlgError, "all zero"),
        ({"second": []}, LinAlgError, "selects none"),
        ({"second": slice(None)}, LinAlgError, "selects them all"),
        ({"second": slice(25, None)}, LinAlgError, "first in row 24"),
        ({"second": [40]}, ValueError, "outside the 40 rows"),
        ({"second": [True]}, ValueError, "1 booleans"),
        ({"second": [0.5]}, TypeError, "booleans or of indices"),
        ({"triangular": "no"}, TypeError, "triangular"),
        ({"first_inverse": np.eye(3)}, ValueError, "first_inverse has 3 rows"),
        ({"schur_inverse": 1j * np.eye(16)}, TypeError, "schur_inverse is complex"),
    ],
)
def test_bad_arguments_are_named(arguments, error, cause):
    with pytest.raises(error, match=cause):
        schur(**{"A": staggered_stokes(4)} | arguments)


def test_minres_refuses_the_triangular_form():
    A = staggered_stokes(4)
    with pytest.raises(ValueError, match="triangular=False"):
        krylovqr.block_minres(A, np.ones(40), M=schur(A))
