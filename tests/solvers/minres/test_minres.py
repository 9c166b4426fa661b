"""Block MINRES against a dense reference, and on systems that strain it."""

import functools

import numpy as np
import pytest
import scipy.sparse as sp
from problems import DTYPES, assert_solved, convection_diffusion, poisson, random_array

import krylovqr
from krylovqr import ConvergenceWarning, Status


@pytest.fixture
def minres(device):
    return functools.partial(krylovqr.block_minres, device=device)


def indefinite(size, dtype=np.float64):
    return sp.csr_array(poisson(size, dtype) - 0.7 * sp.eye_array(size**2), dtype=dtype)


def least_squares_history(A, weights, B, steps):
    """2-norms of the residuals that are least in the norm of M = diag(weights)."""
    M, root = weights[:, None], np.sqrt(weights)[:, None]
    history, Q = [np.linalg.norm(B, axis=0)], np.linalg.qr(M * B)[0]
    for _ in range(steps):
        X = Q @ np.linalg.lstsq(root * (A @ Q), root * B)[0]
        history.append(np.linalg.norm(B - A @ X, axis=0))
        Q = np.linalg.qr(np.hstack([Q, M * (A @ Q[:, -B.shape[1] :])]))[0]
    return np.array(history)


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize(("block_size", "orth"), [(1, "auto"), (2, "auto"), (4, "rand_cholqr")])
@pytest.mark.parametrize("preconditioned", [False, True])
def test_history_is_the_least_squares_one(minres, block_size, orth, dtype, preconditioned):
    A, B = indefinite(14, dtype), random_array((196, 4), dtype)
    weights = np.linspace(1, 1 + 2 * preconditioned, 196)
    M = sp.diags_array(weights) if preconditioned else None
    with pytest.warns(ConvergenceWarning, match="maxiter"):
        result = minres(A, B, M=M, rtol=1e-14, maxiter=11, block_size=block_size, orth=orth)
    parts = np.split(B, 4 // block_size, axis=1)
    expected = np.hstack([least_squares_history(A, weights, part, 11) for part in parts])
    np.testing.assert_allclose(result.history, expected, rtol=1e-8)
    np.testing.assert_allclose(np.linalg.norm(B - A @ result.x, axis=0), expected[-1], rtol=1e-8)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("orth", ["rand_cholqr", "cholqr2", "scholqr3", "hhqr", "auto"])
def test_every_orthogonalizer_and_dtype(minres, orth, dtype):
    A, B = indefinite(6, dtype), random_array((36, 3), dtype)
    rtol = 1000 * np.finfo(dtype).eps
    result = minres(A, B, rtol=rtol, orth=orth)
    assert_solved(A, result, B, rtol)
    assert (result.x.dtype, result.stats.orth) == (dtype, orth)


@pytest.mark.large
def test_sharing_cuts_the_steps(minres):
    A, B = indefinite(40), random_array((1600, 8))
    shared, alone = (minres(A, B, rtol=1e-8, block_size=b) for b in (8, 1))
    assert_solved(A, shared, B, 1e-8)
    assert shared.iterations < 0.6 * alone.iterations


@pytest.mark.parametrize("block_size", [1, 2])
def test_finished_groups_are_set_aside(minres, block_size):
    A, X = indefinite(12), random_array((144, 6))
    B, x0 = A @ X, X + random_array((144, 6), seed=1) * [2e-8, 2e-8, 1, 1, 2e-8, 2e-8]
    result = minres(A, B, x0, rtol=1e-8, block_size=block_size)
    assert_solved(A, result, B, 1e-8)
    assert result.stats.matvecs < 3 * result.iterations


def test_a_zero_diagonal(minres):
    A, B = sp.csr_array(poisson(6) - 4 * sp.eye_array(36))[:6, :6], np.eye(6)[:, :2]
    assert_solved(A, minres(A, B, rtol=1e-12), B, 1e-12)


@pytest.mark.parametrize("block_size", [1, 3])
def test_singular_systems(minres, block_size):
    A, B = poisson(8), random_array((64, 3))
    neumann, consistent = A - sp.diags_array(A.sum(axis=1)), B - B.mean(axis=0)
    result = minres(neumann, consistent, rtol=1e-9, block_size=block_size)
    assert_solved(neumann, result, consistent, 1e-9)
    with pytest.warns(ConvergenceWarning, match="singular"):
        assert minres(neumann, B, block_size=block_size).iterations < 400


@pytest.mark.large
@pytest.mark.parametrize(
    ("A", "M"),
    [(convection_diffusion(30, wind=0.5), None), (poisson(30), sp.diags_array([1.0, -1] * 450))],
    ids=["unsymmetric A", "indefinite M"],
)
def test_the_wrong_kind_of_operator_is_recognized_early(minres, A, M):
    with pytest.warns(ConvergenceWarning, match="GMRES"):
        result = minres(A, random_array(900), M=M)
    assert result.status is Status.NOT_POSITIVE_DEFINITE
    assert result.iterations < 500


def test_cg_points_here():
    with pytest.warns(ConvergenceWarning, match="block_minres"):
        krylovqr.block_cg(sp.diags_array([1.0, -1] * 25), np.ones(50))
