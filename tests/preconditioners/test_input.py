"""What the preconditioners are built from, and what they refuse."""

import copy

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from numpy.linalg import LinAlgError
from preconditioner_tools import (
    assert_close,
    dense,
    diffusion,
    dividing_kinds,
    every_kind,
)
from problems import random_array, tridiagonal

from krylovqr import gallery
from krylovqr.preconditioners import amg, chebyshev, ilu, jacobi


@every_kind
def test_every_format_gives_the_same_operator(kind):
    A, x = gallery.poisson((16, 16)), random_array(256)
    wide = A.copy()
    wide.indices, wide.indptr = A.indices.astype(np.int64), A.indptr.astype(np.int64)
    formats = [A.asformat(name) for name in ("csc", "coo", "dia", "lil", "dok")]
    expected = kind(A) @ x
    for same in (*formats, sp.csr_matrix(A), wide, A.astype(np.int8), A.toarray().tolist()):
        assert_close(kind(same) @ x, expected)


@every_kind
def test_unsorted_duplicates_are_summed_and_left_as_they_are(kind):
    A, x = diffusion(16, contrast=1), random_array(256)
    flipped = A[::-1]
    twice = (np.repeat(flipped.data[::-1] / 2, 2), np.repeat(flipped.indices[::-1], 2))
    untidy = sp.csr_array((*twice, 2 * A.indptr))
    before = copy.deepcopy(vars(untidy))
    assert_close(kind(untidy) @ x, kind(A) @ x)
    np.testing.assert_equal(vars(untidy), before)


@every_kind
@pytest.mark.parametrize("factor", [2.0**-560, 2.0**560, -1])
@pytest.mark.parametrize("peclet", [0, 0.3])
def test_scaling_the_matrix_scales_the_preconditioner(kind, factor, peclet):
    A, x = gallery.convection_diffusion((20, 20), peclet), random_array(400)
    assert_close(factor * (kind(factor * A) @ x), kind(A) @ x)


@every_kind
@pytest.mark.parametrize(
    ("A", "error", "message"),
    [
        (np.ones((2, 3)), ValueError, "square"),
        (sp.csr_array([[1, np.nan], [0, 1]]), ValueError, "NaN"),
        ("heat.mtx", TypeError, "A must"),
    ],
)
def test_refuses_what_is_not_a_finite_square_matrix(kind, A, error, message):
    with pytest.raises(error, match=message):
        kind(A)


@pytest.mark.parametrize("kind", [jacobi, ilu, amg])
def test_a_matrix_free_operator_is_pointed_to_chebyshev(kind):
    with pytest.raises(TypeError, match="use chebyshev"):
        kind(sla.aslinearoperator(tridiagonal()))


@dividing_kinds
def test_a_zero_diagonal_is_pointed_to_ilu(kind):
    A = np.array([[1.0, 2.0], [3.0, 0.0]])
    with pytest.raises(LinAlgError, match=r"first in row 1\). Use ilu"):
        kind(A)
    assert_close(dense(ilu(A)), np.linalg.inv(A))


@pytest.mark.parametrize("A", [np.ones((3, 3)), np.diag([1.0, 0.0]), np.zeros((2, 2))])
def test_a_singular_factor_says_what_to_do(A):
    with pytest.raises(LinAlgError, match=r"singular.* use "):
        ilu(A)


@pytest.mark.parametrize(
    ("kind", "name", "value"),
    [
        (chebyshev, "degree", 0),
        (chebyshev, "degree", 2.5),
        (chebyshev, "bounds", (2, 1)),
        (chebyshev, "bounds", 2),
        (ilu, "drop_tol", -1),
        (ilu, "fill_factor", np.nan),
        (amg, "sweeps", 0),
        (amg, "max_levels", 0),
        (amg, "symmetry", "skew"),
        (amg, "strenght", None),
        (amg, "B", np.ones(49)),
        (amg, "B", np.zeros(50)),
        (amg, "B", np.full(50, 1j)),
        (amg, "BH", np.full(50, np.inf)),
    ],
)
def test_a_bad_option_is_named(kind, name, value):
    with pytest.raises((ValueError, TypeError), match=name):
        kind(tridiagonal(), **{name: value})
