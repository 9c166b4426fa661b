"""Block CG against a dense reference, and on systems that strain it."""

import functools

import numpy as np
import pytest
import scipy.sparse as sp
from problems import (
    DTYPES,
    assert_solved,
    convection_diffusion,
    equilibrated,
    inverse_diagonal,
    poisson,
    public_matrix,
    random_array,
)

import krylovqr
from krylovqr import ConvergenceWarning, Status

ORTHS = ["rand_cholqr", "cholqr2", "scholqr3", "hhqr", "auto"]


@pytest.fixture
def cg(device):
    return functools.partial(krylovqr.block_cg, device=device)


def galerkin_history(A, M, B, steps):
    """Residual norms of the solutions that minimize the A-norm error over block Krylov spaces."""
    history, Q = [np.linalg.norm(B, axis=0)], np.linalg.qr(M @ B)[0]
    for _ in range(steps):
        X = Q @ np.linalg.solve(Q.conj().T @ (A @ Q), Q.conj().T @ B)
        history.append(np.linalg.norm(B - A @ X, axis=0))
        Q = np.linalg.qr(np.hstack([Q, M @ (A @ Q[:, -B.shape[1] :])]))[0]
    return np.array(history)


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize("block_size", [1, 2, 4])
@pytest.mark.parametrize("orth", ["auto", "rand_cholqr"])
@pytest.mark.parametrize("preconditioned", [False, True])
def test_history_is_the_galerkin_methods(cg, block_size, orth, dtype, preconditioned):
    A, B = poisson(14, dtype), random_array((196, 4), dtype)
    M = sp.diags_array(np.linspace(1, 1 + 2 * preconditioned, 196))
    options = {"block_size": block_size, "orth": orth, "M": M if preconditioned else None}
    with pytest.warns(ConvergenceWarning, match="maxiter"):
        result = cg(A, B, rtol=1e-14, maxiter=12, **options)
    parts = np.split(B, 4 // block_size, axis=1)
    expected = np.hstack([galerkin_history(A, M, part, 12) for part in parts])
    np.testing.assert_allclose(result.history, expected, rtol=1e-8)
    np.testing.assert_allclose(np.linalg.norm(B - A @ result.x, axis=0), expected[-1], rtol=1e-8)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("orth", ORTHS)
def test_every_orthogonalizer_and_dtype(cg, orth, dtype):
    A, B = poisson(10, dtype), random_array((100, 3), dtype)
    rtol = 300 * np.finfo(dtype).eps
    result = cg(A, B, rtol=rtol, orth=orth)
    assert_solved(A, result, B, rtol)
    assert (result.x.dtype, result.stats.orth) == (dtype, orth)


@pytest.mark.large
@pytest.mark.parametrize(
    "name", ["1138_bus", "bcsstk14", "bcsstk18", "mhd1280b", "nasa4704", "nos3"]
)
@pytest.mark.parametrize("columns", [1, 5])
def test_jacobi_solves_the_public_definite_matrices(cg, public_matrices, name, columns):
    A = public_matrix(public_matrices, name)
    B = random_array((A.shape[0], columns), A.dtype)
    assert_solved(A, cg(A, B, M=inverse_diagonal(A), rtol=1e-7), B, 1e-7)


@pytest.mark.large
def test_sharing_cuts_the_steps_even_if_columns_finish_early(cg, public_matrices):
    A = equilibrated(public_matrix(public_matrices, "bcsstk18"))
    B = random_array((A.shape[0], 16))
    assert cg(A, B[:, 0], rtol=1e-8).iterations > 1700
    assert cg(A, B, rtol=1e-8).iterations < 385
    B[:, ::2] *= 1e-5
    assert cg(A, B, rtol=0, atol=1e-6).iterations < 385


@pytest.mark.large
def test_a_stiff_matrix_keeps_its_shared_space_through_a_long_plateau(cg, public_matrices):
    A, B = public_matrix(public_matrices, "bcsstk14"), random_array((1806, 8))
    result = cg(A, B, rtol=1e-8)
    assert_solved(A, result, B, 1e-8)
    assert result.iterations < 4000  # a single column takes over 15,000


def test_nearly_dependent_columns_of_a_singular_system_soon_part(cg):
    A, B = poisson(8), np.cos(np.outer(np.linspace(0, 1, 64), np.arange(1, 7)))
    A, B = A - sp.diags_array(A.sum(axis=1)), B - B.mean(axis=0)
    shared, apart = (cg(A, B, rtol=1e-10, block_size=b) for b in ("auto", 1))
    assert_solved(A, shared, B, 1e-10)
    assert shared.iterations <= 1.5 * apart.iterations + 10


@pytest.mark.parametrize("block_size", [1, 2])
def test_finished_groups_are_set_aside(cg, block_size):
    A, X = poisson(16), random_array((256, 6))
    B, x0 = A @ X, X + random_array((256, 6), seed=1) * [1e-7, 1e-7, 1, 1, 1e-7, 1e-7]
    result = cg(A, B, x0, rtol=1e-8, block_size=block_size)
    assert_solved(A, result, B, 1e-8)
    assert result.stats.matvecs < 3 * result.iterations
    np.testing.assert_allclose(result.history[-1], result.residual_norms, rtol=1e-3)


@pytest.mark.parametrize("block_size", [1, 2])
def test_drift_from_the_true_residual_is_corrected(cg, block_size):
    """From so distant a start, the recurrence passes long before the true residual does."""
    A, B = poisson(10), random_array((100, 2))
    result = cg(A, B, 1e9 * random_array((100, 2), seed=1), rtol=1e-10, block_size=block_size)
    assert_solved(A, result, B, 1e-10)


@pytest.mark.parametrize("block_size", [1, 3])
def test_negative_definite_and_consistent_singular_systems(cg, block_size):
    A, B = poisson(8), random_array((64, 3))
    assert_solved(-A, cg(-A, B, rtol=1e-9, block_size=block_size), B, 1e-9)
    neumann, B = A - sp.diags_array(A.sum(axis=1)), B - B.mean(axis=0)
    assert_solved(neumann, cg(neumann, B, rtol=1e-9, block_size=block_size), B, 1e-9)


@pytest.mark.large
@pytest.mark.parametrize("columns", [1, 4])
@pytest.mark.parametrize(
    "A",
    [convection_diffusion(60, wind=0.5), poisson(60) - 3.3 * sp.eye_array(3600)],
    ids=["unsymmetric", "indefinite"],
)
def test_the_wrong_kind_of_matrix_is_recognized_early(cg, A, columns):
    with pytest.warns(ConvergenceWarning, match="GMRES"):
        result = cg(A, random_array((3600, columns)))
    assert result.status is Status.NOT_POSITIVE_DEFINITE
    assert result.info < 0
    assert result.iterations < 1000


@pytest.mark.host
@pytest.mark.parametrize(("size", "columns", "shared"), [(230, 3, 1), (230, 4, 4), (20, 3, 3)])
def test_three_columns_of_a_large_cheap_matrix_share_nothing(size, columns, shared):
    result = krylovqr.block_cg(poisson(size), random_array((size**2, columns)), rtol=0.5)
    assert result.stats.block_size == shared
