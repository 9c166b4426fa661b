"""A badly numbered system is renumbered inside a solve, if the solve is long enough."""

import numpy as np
import pytest
import scipy.sparse as sp
from problems import assert_solved, poisson, random_array

import krylovqr
from krylovqr import preconditioners
from krylovqr._matrix import numbering

pytestmark = pytest.mark.host
ORDER = np.random.default_rng(0).permutation(150**2)
B = random_array((150**2, 3))


def shuffled(shift):
    return sp.csr_array(poisson(150) + shift * sp.eye_array(150**2))[ORDER][:, ORDER]


@pytest.fixture
def renumbered(monkeypatch):
    """The matrices that have been."""
    seen, find = [], numbering.locality_order
    monkeypatch.setattr(
        numbering, "locality_order", lambda A, *rest: seen.append(A) or find(A, *rest)
    )
    return seen


@pytest.mark.parametrize("has_M", [False, True])
@pytest.mark.parametrize("name", ["block_cg", "block_minres", "block_gmres"])
def test_a_long_solve_is_renumbered_at_little_cost_in_steps(renumbered, name, has_M):
    A, solver = shuffled(0.05), getattr(krylovqr, name)
    options = {"M": preconditioners.jacobi(A) if has_M else None, "rtol": 1e-8}
    plain = solver(A, B, callback=lambda _: None, **options)
    assert not renumbered
    result = solver(A, B, **options)
    assert len(renumbered) == 1
    assert_solved(A, result, B, 1e-8)
    np.testing.assert_allclose(
        result.residual_norms, np.linalg.norm(B - A @ result.x, axis=0), 1e-5
    )
    assert len(result.history) - 1 == result.iterations <= 1.1 * plain.iterations


def test_a_short_solve_is_not(renumbered):
    A = shuffled(2)
    assert_solved(A, krylovqr.block_cg(A, B, rtol=1e-8), B, 1e-8)
    assert not renumbered


def test_maxiter_covers_both_numberings(renumbered):
    A = shuffled(0)
    with pytest.warns(krylovqr.ConvergenceWarning, match="maxiter"):
        result = krylovqr.block_gmres(A, B, maxiter=100, rtol=1e-8)
    assert (result.iterations, len(renumbered)) == (100, 1)
    np.testing.assert_allclose(result.residual_norms, np.linalg.norm(B - A @ result.x, axis=0))
