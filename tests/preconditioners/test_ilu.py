"""`ilu` with its defaults, on matrices that SciPy's defaults fail on."""

import pickle

import numpy as np
import pytest
from factor_problems import (
    PUBLIC,
    in_odd_units,
    indefinite,
    steps,
    with_shuffled_rows,
)
from numpy.linalg import LinAlgError
from numpy.testing import assert_allclose, assert_array_equal
from problems import (
    DTYPES,
    convection_diffusion,
    neumann,
    poisson,
    public_matrix,
    random_array,
    staggered_stokes,
)

import krylovqr
from krylovqr._factors import incomplete
from krylovqr.preconditioners import ilu

HARD = {
    "odd units": lambda: in_odd_units(convection_diffusion(30), 11),
    "no diagonal": lambda: with_shuffled_rows(convection_diffusion(30)),
    "indefinite": lambda: indefinite(60),
    "central differences": lambda: convection_diffusion(40, wind=50),
    "saddle point": lambda: staggered_stokes(24)[:-1, :-1],
    "singular": lambda: neumann(30),
}


@pytest.mark.large
@pytest.mark.parametrize("name", HARD)
def test_solves_hard_systems(name, device):
    A = HARD[name]()
    assert steps(A, ilu(A), device=device) <= 15


@pytest.mark.host
@pytest.mark.parametrize("name", PUBLIC)
def test_solves_the_public_matrices(name, public_matrices):
    A = public_matrix(public_matrices, name)
    assert steps(A, ilu(A)) <= 10


@pytest.mark.parametrize("dtype", DTYPES)
def test_pivots_in_every_dtype_and_pickles(dtype, device):
    A = with_shuffled_rows(convection_diffusion(8, dtype))
    M, x = ilu(A), random_array(64, dtype)
    assert steps(A, M, device=device) <= 4
    assert_array_equal(pickle.loads(pickle.dumps(M)) @ x, M @ x)


def test_the_users_limits_hold():
    A, x = convection_diffusion(30), random_array(900)
    loose, tight = (ilu(A, drop_tol=tol)._method.triangles.entries for tol in (1e-1, 1e-3))
    assert loose < 0.6 * tight
    assert ilu(A, fill_factor=2)._method.triangles.entries < 2.5 * A.nnz
    assert_allclose(ilu(A, drop_tol=0, fill_factor=100) @ (A @ x), x, atol=1e-10)


@pytest.mark.large
def test_factors_that_the_limits_make_unstable_are_shifted(monkeypatch):
    A, b = indefinite(60), random_array(3600)
    limits = {"drop_tol": 0.05, "fill_factor": 2}
    assert np.linalg.norm(A @ (ilu(A, **limits) @ b)) < 100 * np.linalg.norm(b)
    monkeypatch.setattr(incomplete, "SHIFTS", ())
    with pytest.raises(LinAlgError, match=r"ilu's factors of A are unstable.*use lu"):
        ilu(A, **limits)


def test_only_the_drop_in_cg_takes_it(device):
    A = poisson(10)
    assert steps(A, ilu(A), krylovqr.block_gmres, device=device) <= 4
    x, info = krylovqr.cg(A, np.ones(100), M=ilu(A))
    assert info == 0
    assert_allclose(A @ x, 1, atol=1e-3)
    with pytest.raises(ValueError, match="ilu is unsymmetric"):
        krylovqr.block_cg(A, np.ones(100), M=ilu(A), device=device)
