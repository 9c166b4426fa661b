"""CG in single precision must reach what it reaches in double, or hand over to it."""

import functools

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from problems import assert_solved, convection_diffusion, inverse_diagonal, poisson, random_array

import krylovqr
from krylovqr import ConvergenceWarning, Status
from krylovqr._solvers.cg import drift


@pytest.fixture
def cg(device, monkeypatch):
    """It lowers the precision of systems of any size."""
    monkeypatch.setattr(drift, "LEAST_ENTRIES", 0)
    monkeypatch.setattr(drift, "MOST_FILLED", 1000)
    monkeypatch.setattr(drift, "ROOMY_STEPS", 0)
    return functools.partial(krylovqr.block_cg, device=device)


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize("block_size", [1, 3])
@pytest.mark.parametrize("preconditioned", [False, True])
def test_the_accuracy_is_that_of_double(cg, dtype, block_size, preconditioned):
    A, B = poisson(20, dtype), random_array((400, 3), dtype) * [1e-30, 1, 1e40]
    M = sp.diags_array(np.linspace(1e-9, 3e-9, 400)) if preconditioned else None
    options = {"M": M, "rtol": 1e-13, "block_size": block_size}
    mixed, double = (cg(A, B, mixed_precision=flag, **options) for flag in (True, False))
    assert_solved(A, mixed, B, 1e-13)
    assert mixed.stats.single_precision_cycles > 2
    assert double.stats.single_precision_cycles == mixed.stats.fallbacks == 0
    assert mixed.iterations <= 1.5 * double.iterations  # so small a system shows the worst delay
    np.testing.assert_allclose(mixed.history[:20], double.history[:20], rtol=1e-3)


def test_dependent_columns_stay_in_single_precision(cg):
    A, B = poisson(20), random_array((400, 2)) @ [[1, 0, 1, 2], [0, 1, 1, 1e-9]]
    result = cg(A, B, rtol=1e-11)
    assert_solved(A, result, B, 1e-11)
    assert result.stats.single_precision_cycles > 2


@pytest.mark.parametrize("block_size", [1, 2])
def test_finished_groups_are_set_aside(cg, block_size):
    A, X = poisson(16), random_array((256, 6))
    B, x0 = A @ X, X + random_array((256, 6), seed=1) * [1e-9, 1e-9, 1, 1, 1e-9, 1e-9]
    result = cg(A, B, x0, rtol=1e-11, block_size=block_size)
    assert_solved(A, result, B, 1e-11)
    assert result.stats.matvecs < 3.5 * result.iterations
    assert result.stats.fallbacks == 0


@pytest.mark.parametrize("scale", [1e-60, 1e-42, 1e39, 1e60])
def test_a_matrix_beyond_the_range_of_single_precision(cg, scale):
    A, B = scale * poisson(8), random_array((64, 3))
    result = cg(A, B, rtol=1e-10)
    assert_solved(A, result, B, 1e-10)
    assert result.stats.fallbacks == 1


@pytest.mark.large
@pytest.mark.parametrize("columns", [1, 4])
def test_a_matrix_that_single_precision_makes_singular(cg, columns):
    """Stiff islands float in a soft medium."""
    size, rng = 40, np.random.default_rng(0)
    line = sp.eye_array(size + 1, size) - sp.eye_array(size + 1, size, k=-1)
    gradient = sp.vstack([sp.kron(line, sp.eye_array(size)), sp.kron(sp.eye_array(size), line)])
    stiffness = np.kron(np.where(rng.random((6, 6)) < 0.3, 1e7, 1), np.ones((8, 8)))
    weights = np.append(stiffness[: size + 1, :size], stiffness[:size, : size + 1])
    A, B = gradient.T @ sp.diags_array(weights) @ gradient, random_array((size**2, columns))
    solve = functools.partial(cg, A, B, M=inverse_diagonal(A), rtol=1e-6)
    mixed, double = solve(), solve(mixed_precision=False)
    assert_solved(A, mixed, B, 1e-6)
    assert mixed.stats.fallbacks == double.stats.fallbacks + 1
    assert mixed.iterations < 2 * double.iterations


@pytest.mark.large
def test_an_unsymmetric_matrix_is_still_recognized(cg):
    with pytest.warns(ConvergenceWarning, match="GMRES"):
        result = cg(convection_diffusion(40, wind=0.5), random_array(1600))
    assert result.status is Status.NOT_POSITIVE_DEFINITE


def test_the_drop_in_stays_in_double_precision(cg):
    A, b, ours, theirs = poisson(20), random_array(400), [], []
    krylovqr.cg(A, b, rtol=1e-10, callback=ours.append)
    sla.cg(A, b, rtol=1e-10, callback=lambda x: theirs.append(x.copy()))
    np.testing.assert_allclose(ours[:20], theirs[:20], atol=1e-10)


@pytest.mark.host
def test_only_large_systems_with_steps_to_spare_are_lowered():
    A, B = poisson(115), random_array((115**2, 4))

    def is_lowered(A, B, **options):
        return krylovqr.block_cg(A, B, rtol=0.1, **options).stats.single_precision_cycles > 0

    assert is_lowered(A, B)
    assert not is_lowered(A, B[:, :2])
    assert not is_lowered(A, B, maxiter=400)
    assert not is_lowered(sla.aslinearoperator(A), B)
    with pytest.raises(TypeError, match="mixed_precision"):
        is_lowered(A, B, mixed_precision="no")
