"""`lu` and what it rests on, against dense inverses and SciPy's factors."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from factor_problems import (
    PUBLIC,
    in_odd_units,
    indefinite,
    steps,
    with_shuffled_rows,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.linalg import LinAlgError
from numpy.testing import assert_allclose, assert_array_equal
from problems import (
    DTYPES,
    convection_diffusion,
    exposed,
    neumann,
    poisson,
    public_matrix,
    random_array,
    staggered_stokes,
)
from scipy.sparse.linalg import aslinearoperator, splu

import krylovqr
from krylovqr import gallery
from krylovqr._api.operators import checked_square
from krylovqr._factors import analysis, equilibrate, shifted_lu, symbolic
from krylovqr.preconditioners import lu


@pytest.mark.parametrize("dtype", DTYPES)
def test_is_the_inverse_and_so_are_its_transposes_and_pickles(dtype):
    A = with_shuffled_rows(convection_diffusion(6, dtype))
    M, inverse = lu(A), np.linalg.inv(A.toarray().astype(complex))
    copy = pickle.loads(pickle.dumps(M))
    for N, expected in (M, inverse), (M.T, inverse.T), (M.H, inverse.conj().T), (copy, inverse):
        actual = N @ np.eye(36, dtype=dtype)
        assert actual.dtype == dtype
        assert_allclose(actual, expected, rtol=0, atol=100 * np.finfo(dtype).eps)


@pytest.mark.parametrize("dtype", DTYPES)
def test_leaves_the_solvers_one_step(dtype, device):
    A, S = indefinite(7, dtype), poisson(7, dtype)
    assert steps(A, lu(A), device=device) == 1
    assert steps(S, lu(S), krylovqr.block_cg, device=device) == 1


@pytest.mark.host
@settings(max_examples=40)
@given(st.integers(0, 40), st.floats(0, 0.3), st.integers(0, 2**16), st.booleans())
def test_is_accurate_whatever_the_pattern_and_units(n, density, seed, shuffle):
    rng = np.random.default_rng(seed)
    A = random_array((n, n), seed=seed) * (rng.random((n, n)) < density)
    A += np.diag(1 + abs(A).sum(axis=1))
    A = A[rng.permutation(n)] if shuffle else A
    rows, columns = 10 ** rng.uniform(-4, 4, (2, n))
    x = random_array(n)
    assert_allclose(columns * (lu(rows[:, None] * A * columns) @ (rows * (A @ x))), x, atol=1e-8)


@pytest.mark.host
@pytest.mark.parametrize("name", PUBLIC)
def test_solves_the_public_matrices_at_once(name, public_matrices):
    A = public_matrix(public_matrices, name)
    assert steps(A, lu(A)) == 1


@pytest.mark.host
@pytest.mark.parametrize("A", [poisson(50), staggered_stokes(30)[:-1, :-1]], ids=["grid", "saddle"])
def test_fills_less_than_scipys_default(A):
    reference = splu(A.tocsc())
    assert analysis(checked_square(A, "A")).entries < 0.8 * (reference.L.nnz + reference.U.nnz)


SINGULAR = {
    "row 1 is empty": sp.csr_array(np.diag([1.0, 0, 2])),
    "column 0 is empty": sp.csr_array([[0.0, 1], [0, 2]]),
    "a rank of only 2": sp.csr_array([[1.0, 1, 1], [1, 0, 0], [1, 0, 0]]),
    "a pivot is exactly zero": sp.csr_array(np.ones((3, 3))),
    "boundary condition": neumann() / 3,
    "linearly dependent": staggered_stokes(),
}


@pytest.mark.parametrize("cause", SINGULAR)
def test_names_why_a_matrix_is_singular_and_a_shift_solves_it(cause, device):
    A = SINGULAR[cause]
    with pytest.raises(LinAlgError, match=f"singular.*{cause}.*krylovqr.solve"):
        lu(A)
    assert steps(A, exposed(shifted_lu)(A), device=device) <= 3


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("seed", range(4))
def test_a_defective_zero_eigenvalue_does_not_spoil_the_shift(seed, dtype, device):
    pattern = np.random.default_rng(seed).random((60, 60)) < 0.03
    A = sp.csr_array(random_array((60, 60), dtype, seed) * pattern)
    M = exposed(shifted_lu)(A)
    assert steps(A, M, device=device) <= 6
    assert steps(A.conj().T, M.H, device=device) <= 6


def test_does_not_start_what_would_not_fit(monkeypatch):
    monkeypatch.setattr(symbolic, "memory_size", lambda: 10**6)
    monkeypatch.setattr(symbolic.Symbolic, "factor", None)
    with pytest.raises(MemoryError, match=r"8,000 rows.*0.001 GB.*krylovqr.solve"):
        lu(gallery.poisson((20, 20, 20)))


def test_needs_entries():
    with pytest.raises(TypeError, match="lu needs the entries"):
        lu(aslinearoperator(np.eye(2)))


def test_equilibration_undoes_units_with_powers_of_two():
    A = in_odd_units(convection_diffusion(8), 12)
    rows, columns = equilibrate(A)
    assert_array_equal(np.frexp([rows, columns])[0], 0.5)
    sizes = rows[:, None] * abs(A.toarray()) * columns
    assert abs(np.log2([sizes.sum(axis=0), sizes.sum(axis=1)])).max() < 2
