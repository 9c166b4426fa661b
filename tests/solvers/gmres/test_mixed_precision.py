"""GMRES's cycles in single precision change the time, and neither the answer nor the steps."""

import functools

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from problems import assert_solved, convection_diffusion, inverse_diagonal, random_array

import krylovqr
from krylovqr._solvers.gmres import precision


@pytest.fixture
def gmres(device, monkeypatch):
    monkeypatch.setattr(precision, "LEAST_ENTRIES", 0)
    return functools.partial(krylovqr.block_gmres, device=device, restart=10, rtol=1e-12)


def assert_as_good_as_full_precision(gmres, A, B, **options):
    mixed, full = gmres(A, B, **options), gmres(A, B, mixed_precision=False, **options)
    assert_solved(A, mixed, B, 1e-12)
    assert mixed.x.dtype == B.dtype
    assert mixed.iterations <= 1.15 * full.iterations + 10
    assert full.stats.single_precision_cycles == 0
    return mixed.stats.single_precision_cycles


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize(
    "options", [{}, {"keep": 0}, {"block_size": 2}, {"orth": "cholqr2"}, {"basis": "chebyshev"}]
)
def test_double_accuracy_is_reached(gmres, dtype, options):
    A, B = convection_diffusion(20, dtype), random_array((400, 4), dtype)
    assert assert_as_good_as_full_precision(gmres, A, B, **options) > 5


@pytest.mark.parametrize("M", [inverse_diagonal, lambda A: sp.eye_array(400) * 8 - A])
def test_with_a_sparse_preconditioner(gmres, M):
    A, B = convection_diffusion(20, wind=0.05), random_array((400, 2))
    assert assert_as_good_as_full_precision(gmres, A, B, M=M(A)) > 2


def test_columns_beyond_its_range_that_finish_at_different_times(gmres):
    A = sp.block_diag([convection_diffusion(size, wind=0.1) for size in (10, 20)], format="csr")
    B = random_array((500, 5)) * [1e-200, 1, 0, 1e200, 1]
    B[100:, :2] = 0
    assert assert_as_good_as_full_precision(gmres, A, B) > 5


@pytest.mark.parametrize("scale", [1e-60, 1e60])
def test_a_matrix_beyond_its_range_stays_in_double(gmres, scale):
    A, B = scale * convection_diffusion(20), random_array((400, 2))
    assert assert_as_good_as_full_precision(gmres, A, B) == 0


def test_an_entry_that_overflows_ends_it(gmres):
    A = sp.block_diag([convection_diffusion(20), [[1e60]]], format="csr")
    B = np.vstack([random_array((400, 2)), [0, 0]])
    assert assert_as_good_as_full_precision(gmres, A, B) <= 1


def test_a_matrix_that_rounding_changes_ends_it(gmres):
    """Each diagonal entry is stored as two large ones that cancel."""
    T, large = sp.coo_array(convection_diffusion(20)), np.full(400, 2.0**26)
    rows, columns = (np.r_[np.arange(400), index, np.arange(400)] for index in T.coords)
    order = np.argsort(rows, kind="stable")
    values = np.r_[large + 2, T.data - 2 * (T.row == T.col), -large]
    A = sp.csr_array((values[order], columns[order], np.r_[0, np.bincount(rows).cumsum()]))
    B = random_array((400, 2))
    result = gmres(A, B, rtol=1e-5)
    assert_solved(T.tocsr(), result, B, 1e-5)
    assert result.stats.single_precision_cycles == precision.CHANCES


@pytest.mark.parametrize("options", [{"s": 10}, {"measure_orthogonality": True}])
def test_options_that_need_full_precision(gmres, options):
    A, B = convection_diffusion(20), random_array((400, 2))
    assert assert_as_good_as_full_precision(gmres, A, B, **options) == 0


def test_a_users_operator_sees_only_its_own_dtype(gmres):
    A, seen = convection_diffusion(20), set()

    def product(x):
        seen.add(x.dtype)
        return A @ x

    assert gmres(sla.LinearOperator(A.shape, product, dtype=float), np.ones(400)).converged
    assert seen == {np.dtype(float)}


@pytest.mark.large
def test_it_is_the_default_on_a_large_system(device):
    A, B = convection_diffusion(100), random_array((10_000, 8))
    result = krylovqr.block_gmres(A, B, rtol=1e-12, device=device)
    assert_solved(A, result, B, 1e-12)
    assert result.stats.single_precision_cycles > 5
