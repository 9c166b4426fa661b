"""`block_eigsh` with rows on several ranks, against LAPACK."""

import numpy as np
import pytest
import scipy.sparse as sp
from eigen.pencils import HARD, assert_eigenpairs
from mpi_tools import RowsOf, assert_same_everywhere, my_rows, spread, whole, world
from problems import poisson

import krylovqr


@pytest.mark.parametrize(
    ("name", "layout", "preconditioner"),
    [
        ("buckled membrane", "empty", "auto"),
        ("uneven masses", "uneven", "amg"),
        ("spin ring", "even", "chebyshev"),
    ],
)
def test_distributed_matrices(name, layout, preconditioner):
    A, M = HARD[name]()
    mass = None if M is None else spread(M, layout)
    values, X = krylovqr.block_eigsh(spread(A, layout), 3, mass, preconditioner=preconditioner)
    assert_same_everywhere(values)
    assert_eigenpairs((values, whole(X)), A, 3, M)


@pytest.mark.parametrize("size", [2, 6])  # LAPACK takes the first
def test_an_operator(size):
    A = poisson(size, np.complex64)
    values, X = krylovqr.block_eigsh(RowsOf(A, my_rows(size**2)), 1, largest=True, comm=world())
    assert_eigenpairs((values, whole(X)), A, 1, largest=True)


def test_a_negative_mass_on_one_rank_raises_on_all():
    mass = sp.diags_array(np.append(np.ones(35), -1)).tocsr()
    with pytest.raises(np.linalg.LinAlgError, match=r"positive definite.* row 35"):
        krylovqr.block_eigsh(spread(poisson(6)), 1, spread(mass))
