"""Systems on which rounding spoils a shared space, though single columns converge."""

import functools

import numpy as np
import pytest
import scipy.sparse as sp
from problems import assert_solved, inverse_diagonal, random_array

import krylovqr
from krylovqr import Status


@pytest.fixture(params=[krylovqr.block_cg, krylovqr.block_minres])
def solve(request, device):
    return functools.partial(request.param, device=device)


def free_line(size):
    differences = sp.eye_array(size - 1, size) - sp.eye_array(size - 1, size, k=1)
    return sp.csr_array(differences.T @ differences)


def penalized_grid(size, penalty):
    """The matrix, and a column that is 1 at the nodes inside."""
    inside = np.pad(np.ones((size - 2, size - 2)), 1).reshape(-1, 1)
    free = sp.kronsum(free_line(size), free_line(size))
    return sp.csr_array(free + sp.diags_array(penalty * (1 - inside[:, 0]))), inside


@pytest.mark.large
@pytest.mark.parametrize("size", [20, 47, 83])
def test_pseudoinverse_of_a_singular_matrix(solve, size):
    A, B = free_line(size), np.eye(size) - 1 / size
    assert_solved(A, solve(A, B), B, 1e-5)


@pytest.mark.large
def test_a_failed_run_leaves_no_huge_null_vector_behind(device):
    """Which of these break down depends on rounding."""
    for size, columns in [(n, n) for n in range(8, 17)] + [(n, 8) for n in range(70, 82)]:
        A, B = free_line(size).astype(np.float32), random_array((size, columns), np.float32)
        B -= B.mean(axis=0)
        assert_solved(A, krylovqr.block_cg(A, B, rtol=1e-3, device=device), B, 1e-3)


@pytest.mark.large
def test_kernel_matrix_in_single_precision(solve):
    x = np.linspace(0, 1, 300)[:, None]
    K = (np.exp(-((x - x.T) ** 2) / 0.05) + 1e-6 * np.eye(300)).astype(np.float32)
    B = np.exp(-((x - np.linspace(0, 1, 16)) ** 2) / 0.05).astype(np.float32)
    assert_solved(K, solve(K, B, rtol=1e-4, maxiter=300), B, 1e-4)


def test_penalty_with_jacobi(solve):
    A, inside = penalized_grid(8, 1e30)
    B = random_array((64, 4)) * inside
    assert_solved(A, solve(A, B, M=inverse_diagonal(A), rtol=1e-8), B, 1e-8)


@pytest.mark.large
def test_a_penalty_matrix_is_definite(device):
    A, _ = penalized_grid(30, 1e30)
    assert krylovqr.block_cg(A, np.ones(900), device=device).status is Status.CONVERGED


@pytest.mark.large
def test_sharing_ends_where_the_condition_number_exceeds_the_precision(device):
    (A, _), B = penalized_grid(12, 1e30), random_array((144, 16))
    assert_solved(A, krylovqr.block_cg(A, B, rtol=1e-8, maxiter=200, device=device), B, 1e-8)


@pytest.mark.large
def test_minres_keeps_neighbouring_blocks_orthogonal(device):
    A, inside = penalized_grid(30, 1e6)
    B = random_array((900, 8)) * inside
    result = krylovqr.block_minres(A, B, maxiter=100, device=device)
    assert_solved(A, result, B, 1e-5)
    assert result.stats.fallbacks == 0
