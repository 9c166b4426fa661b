"""GMRES's cycles in single precision change the time, and neither the answer nor the steps."""

import functools

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from problems import assert_solved, convection_diffusion, inverse_diagonal, random_array

import krylovqr
from krylovqr._operators import SparseOperator
from krylovqr._solvers.gmres import pilot, precision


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


def test_a_matrix_that_rounding_changes_ends_it(gmres, monkeypatch):
    A, B = convection_diffusion(20), random_array((400, 2))
    wrong = sp.csr_array(A + 2 * sp.eye_array(400))
    monkeypatch.setattr(
        SparseOperator, "in_precision", lambda A, dtype: SparseOperator(A.backend, wrong, dtype)
    )
    result = gmres(A, B)
    assert_solved(A, result, B, 1e-12)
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


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_a_pilot_changes_no_step_and_lowers_the_first_cycle(gmres, monkeypatch, dtype):
    A, B = convection_diffusion(20, dtype), random_array((400, 4), dtype) * [0, 1, 1e-30, 1e30]
    plain, steps = gmres(A, B, keep=0), []
    monkeypatch.setattr(pilot, "LEAST_ENTRIES", 0)
    piloted = gmres(A, B, keep=0, callback=lambda state: steps.append(state.iteration))
    assert_solved(A, piloted, B, 1e-12)
    np.testing.assert_allclose(piloted.history[:30], plain.history[:30], rtol=1e-3)
    assert steps[0] == 10
    assert piloted.stats.single_precision_cycles > plain.stats.single_precision_cycles


def test_a_wide_group_that_bears_no_long_panel_takes_classical_steps(gmres, monkeypatch):
    monkeypatch.setattr(precision, "HEADROOM", 1e7)
    A, B = convection_diffusion(20), random_array((400, 8))
    assert assert_as_good_as_full_precision(gmres, A, B, block_size=8) > 3
    assert assert_as_good_as_full_precision(gmres, A, B, block_size=2) == 0


@pytest.mark.large
def test_it_is_the_default_on_a_large_system(device):
    A, B = convection_diffusion(100), random_array((10_000, 8))
    result = krylovqr.block_gmres(A, B, rtol=1e-12, device=device)
    assert_solved(A, result, B, 1e-12)
    assert result.stats.single_precision_cycles > 5
