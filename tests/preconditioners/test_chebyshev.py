"""Chebyshev's polynomial, against its formula and against Jacobi."""

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from numpy.linalg import LinAlgError
from numpy.polynomial import Chebyshev
from preconditioner_tools import (
    applied,
    assert_close,
    assert_hermitian_positive_definite,
    cg_steps,
    dense,
    diffusion,
    gmres_steps,
)

from krylovqr import gallery
from krylovqr.preconditioners import chebyshev, jacobi


@pytest.mark.parametrize("degree", [1, 2, 3, 6])
def test_chebyshev_leaves_the_residual_of_the_chebyshev_polynomial(degree, device):
    A = diffusion(5, contrast=1)
    root = np.sqrt(A.diagonal())
    eigenvalues, V = np.linalg.eigh(A.toarray() / root / root[:, None])
    T = Chebyshev.basis(degree + 1, domain=(0.1, 2))
    p = (1 - T(eigenvalues) / T(0)) / eigenvalues
    M = chebyshev(A, degree, bounds=(0.1, 2))
    assert_close(applied(M, np.eye(25), device), (V * p) @ V.T / root / root[:, None])


def test_chebyshev_of_even_degree_is_definite_under_wrong_bounds():
    A = diffusion(8)
    assert_hermitian_positive_definite(chebyshev(A, bounds=(0.01, 0.5)), A)


def test_chebyshev_cuts_the_steps_almost_by_its_degree():
    A = diffusion(40, contrast=1)
    assert cg_steps(A, chebyshev(A, 4)) < cg_steps(A, jacobi(A)) / 4


def test_chebyshev_needs_only_products():
    A = gallery.convection_diffusion((20, 20), 0.2)
    free = sla.LinearOperator(A.shape, A.dot, rmatvec=A.T.dot, dtype=float)
    expected = dense(chebyshev(A))  # the diagonal is constant
    assert_close(dense(chebyshev(free)), expected)
    assert_close(dense(chebyshev(free).H), expected.T)


@pytest.mark.parametrize("peclet", [0.5, 1, 5])
def test_chebyshev_fits_complex_eigenvalues(peclet):
    A = gallery.convection_diffusion((40, 40), peclet)
    assert gmres_steps(A, chebyshev(A)) < gmres_steps(A, jacobi(A)) / 2


def test_chebyshev_refuses_an_indefinite_matrix():
    with pytest.raises(LinAlgError, match="Use ilu"):
        chebyshev(diffusion(10) - 3 * sp.eye_array(100))
