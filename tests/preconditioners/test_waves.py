"""The two-grid cycle for Helmholtz's equation."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from factor_problems import steps
from numpy.testing import assert_allclose
from problems import DTYPES, exposed

from krylovqr import gallery
from krylovqr._multigrid.waves import two_grid


@pytest.mark.large
@pytest.mark.parametrize(("points_per_wavelength", "coarsening"), [(6, 7), (12, 25), (24, 50)])
def test_the_grid_is_as_coarse_as_the_waves_allow(points_per_wavelength, coarsening, device):
    A = gallery.helmholtz((20, 20, 20), points_per_wavelength)
    M = exposed(two_grid)(A)
    assert M._method.levels.R.rows * coarsening < A.shape[0]
    assert steps(A, M, columns=1, device=device) <= 35


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("factor", [1, -1e3])
def test_serves_every_dtype_and_sign(dtype, factor, device):
    A = factor * gallery.helmholtz((14, 14), 14)
    A = sp.csr_array(A if np.dtype(dtype).kind == "c" else A.real, dtype=dtype)
    assert steps(A, exposed(two_grid)(A), device=device) <= 25


def test_has_an_adjoint_and_pickles():
    M, identity = exposed(two_grid)(gallery.helmholtz((9, 9))), np.eye(81)
    assert_allclose(pickle.loads(pickle.dumps(M)).H @ identity, (M @ identity).conj().T, atol=1e-12)


def test_does_not_start_a_costly_factorization(monkeypatch):
    monkeypatch.setattr("krylovqr._multigrid.waves.MOST_FLOPS", 1)
    with pytest.raises(np.linalg.LinAlgError, match="too short for a coarse grid"):
        exposed(two_grid)(gallery.helmholtz((10, 10, 10), 6))
