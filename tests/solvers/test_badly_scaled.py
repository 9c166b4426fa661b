"""Rows in different units, huge entries, and cycles that must keep all their digits."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse.linalg as sla
from differential import diag, edge, grid

import krylovqr
from krylovqr import preconditioners


def relative_residuals(A, X, B):
    B = B.astype(float)
    return np.linalg.norm(B - A.astype(float) @ X, axis=0) / np.linalg.norm(B, axis=0)


def identity_rows(m, stiffness):
    return diag(1 - edge(m)) @ (stiffness * grid(m)) + diag(edge(m))


def penalized(m):
    """Its solution is all ones."""
    return grid(m, free=True) + diag(1e30 * edge(m)), 1e30 * edge(m)


@pytest.mark.parametrize("flexible", [False, True])
@pytest.mark.parametrize("name", ["jacobi", "amg"])
@pytest.mark.parametrize(
    "A", [identity_rows(20, 1e7), diag(np.repeat([1, 1e9], 200)) @ grid(20, wind=0.2)]
)
def test_rows_in_different_units_do_not_defeat_a_preconditioner(A, name, flexible):
    B, seen = np.random.default_rng(0).uniform(size=(400, 2)), []
    M = getattr(preconditioners, name)(A)
    result = krylovqr.block_gmres(A, B, M=M, flexible=flexible, callback=seen.append)
    assert (relative_residuals(A, result.x, B) <= 1e-5).all()
    assert result.iterations < 200
    np.testing.assert_allclose(result.history[0], np.linalg.norm(B, axis=0))
    noise = np.finfo(float).eps * np.linalg.norm(abs(A) @ abs(result.x))
    np.testing.assert_allclose(result.history[-1], result.residual_norms, rtol=0.1, atol=noise)
    np.testing.assert_array_equal(seen[-1].residual_norms, result.history[-1])


@pytest.mark.parametrize("maxiter", [1, 5, 35])
def test_weighted_rows_never_end_worse_than_x0(maxiter):
    A, B = identity_rows(20, 1e7), np.ones((400, 2))
    x0 = np.random.default_rng(0).uniform(size=(400, 2)) * 1e-9
    with pytest.warns(krylovqr.ConvergenceWarning, match="maxiter"):
        result = krylovqr.block_gmres(A, B, x0, M=preconditioners.jacobi(A), maxiter=maxiter)
    norms = np.linalg.norm(B - A @ result.x, axis=0)
    np.testing.assert_allclose(result.residual_norms, norms)
    assert (norms <= np.linalg.norm(B - A @ x0, axis=0) * (1 + 1e-12)).all()


def test_a_few_huge_entries_are_not_singularity():
    A, b = (grid(20, free=True) + diag(1e6 * edge(20))).astype("f"), np.ones(400, "f")
    x, info = krylovqr.gmres(A, b, rtol=1e-4, restart=30)
    assert info == 0
    assert relative_residuals(A, x, b) <= 1.01e-4


def test_one_long_cycle_keeps_its_digits():
    A, b = grid(40), np.ones(1600)
    x, info = krylovqr.gmres(A, b, rtol=1e-8, restart=400, maxiter=1)
    assert info == 0
    assert relative_residuals(A, x, b) <= 1e-8


def test_a_first_cycle_leaves_no_error_on_which_the_others_stall():
    A, b = identity_rows(40, 40**2), np.ones(1600)
    x, info = krylovqr.gmres(A, b, rtol=1e-8, restart=30, maxiter=8)  # SciPy takes 166 steps
    assert info == 0
    assert relative_residuals(A, x, b) <= 1e-8


def test_single_precision_does_not_spoil_deflation_on_an_indefinite_matrix():
    A = grid(80) - diag(np.full(6400, 150 / 6400))
    B = np.random.default_rng(1).standard_normal((6400, 8))
    result = krylovqr.block_gmres(A, B)
    assert (relative_residuals(A, result.x, B) <= 1e-5).all()
    assert result.iterations < 500  # 377 in double precision, and 781 in single throughout


def test_memory_beside_the_basis_follows_the_steps_and_not_the_restart():
    A, n = grid(40), 1600
    tracemalloc.start()
    try:
        assert krylovqr.gmres(A, np.ones(n), restart=n)[1] == 0
        assert tracemalloc.get_traced_memory()[1] < 1.2 * 8 * n * n
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize("name", ["block_gmres", "block_cg", "block_minres"])
def test_large_rows_that_hide_unsolved_ones_are_named(name, dense):
    A, b = penalized(12)
    with pytest.warns(krylovqr.ScalingWarning, match="Penalty") as said:
        x, info = getattr(krylovqr, name)(A.toarray() if dense else A, b, rtol=1e-8)
    assert info == 0
    assert abs(x - 1).max() > 0.5
    assert said[0].filename == __file__
    assert not issubclass(krylovqr.ScalingWarning, krylovqr.ConvergenceWarning)


def test_there_is_no_scaling_warning_without_cause():
    A, b = penalized(12)
    assert krylovqr.block_cg(A, b, np.ones(144)).converged
    assert krylovqr.block_cg(A, 1 - edge(12), M=preconditioners.jacobi(A)).converged
    assert krylovqr.block_cg(sla.aslinearoperator(A), b).converged  # its rows cannot be seen
    assert krylovqr.cg(A, b)[1] == krylovqr.gmres(A, b)[1] == 0
