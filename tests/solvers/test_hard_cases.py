"""Inputs on which Krylov libraries have failed their users, for every solver."""

import functools
import warnings
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from problems import assert_solved, poisson, random_array, relative_residuals, tridiagonal
from scipy.sparse.linalg import LinearOperator

import krylovqr
from krylovqr import ConvergenceWarning, Status

T, (b, c) = tridiagonal(), random_array((2, 50))

BLOCK_SOLVERS = {
    "gmres": krylovqr.block_gmres,
    "textbook gmres": functools.partial(krylovqr.block_gmres, block_size=8, s=1),
    "shared s-step": functools.partial(krylovqr.sstep_gmres, block_size=2, s=5, keep=4),
    "cg": krylovqr.block_cg,
    "independent cg": functools.partial(krylovqr.block_cg, block_size=1),
    "minres": krylovqr.block_minres,
}
DROP_INS = {"drop-in gmres": krylovqr.gmres, "drop-in cg": krylovqr.cg}


@pytest.fixture(params=BLOCK_SOLVERS)
def block_solver(request, device):
    return functools.partial(BLOCK_SOLVERS[request.param], device=device)


@pytest.fixture(params=BLOCK_SOLVERS | DROP_INS)
def solver(request, device):
    """Any solver; the tests that use it look at ``info``, and not at warnings."""
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        yield DROP_INS.get(request.param) or functools.partial(
            BLOCK_SOLVERS[request.param], device=device
        )


@pytest.mark.parametrize("scale", [1e-12, 1e12, 1e-200, 1e200])
def test_the_scale_of_m_changes_nothing(solver, scale):
    result = solver(T, b, M=scale * sp.eye_array(50), rtol=1e-9)
    assert_solved(T, result, b, 1e-9)
    np.testing.assert_allclose(result[0], solver(T, b, rtol=1e-9)[0], atol=1e-12)


@pytest.mark.parametrize(
    ("dtype", "scale"),
    [
        (float, 1e-170),
        (float, 1e170),
        (complex, 1e-300),
        (float, 1e300),
        (np.float32, 1e-30),
        (np.float32, 1e30),
    ],
)
def test_extreme_scales(solver, dtype, scale):
    A, rhs = T.astype(dtype), b.astype(dtype)
    assert_solved(A, solver(A, scale * rhs), scale * rhs, 1e-5)
    assert_solved(A * scale, solver(A * scale, rhs), rhs, 1e-5)


@pytest.mark.parametrize("maxiter", [0, 1, 7])
def test_maxiter_is_never_exceeded(block_solver, maxiter):
    options = {"restart": 5} if "gmres" in block_solver.func.__name__ else {}
    with pytest.warns(ConvergenceWarning, match="maxiter"):
        result = block_solver(T, b, rtol=1e-14, maxiter=maxiter, **options)
    assert result.info > 0
    assert (result.iterations, result.history.shape) == (maxiter, (maxiter + 1, 1))
    assert result.stats.matvecs <= maxiter + 4


@pytest.mark.parametrize("drop_in", DROP_INS.values())
def test_no_steps_is_not_convergence(drop_in):
    assert drop_in(T, b, maxiter=0)[1] > 0


@pytest.mark.large
def test_an_unreachable_tolerance_ends_promptly(solver):
    A, ones = poisson(100, np.float32), np.ones(10_000, np.float32)
    result = solver(A, ones)
    assert 0 < result[1] < 5000
    assert relative_residuals(A, result[0], ones) < 1e-3
    if isinstance(result, krylovqr.Result):
        assert result.status is Status.PRECISION_LIMIT
        assert "float32 precision" in result.message


@pytest.mark.parametrize("x0", [None, c])
def test_a_zero_right_hand_side(solver, x0):
    zeros = np.zeros(50)
    x, info = solver(T, zeros, x0)
    assert (info, x.any(), np.shares_memory(x, zeros)) == (0, False, False)


def test_an_exact_first_guess(block_solver):
    result = block_solver(T, T @ c, c)
    assert (result.info, result.iterations) == (0, 0)
    assert np.array_equal(result.x, c)
    assert not np.shares_memory(result.x, c)


@pytest.mark.parametrize("rtol", [1e-5, 0])
@pytest.mark.parametrize("diagonal", [[2.0] * 50, [1.0, 2, 3], [5.0], [1.0, 3] * 200])
def test_an_exhausted_krylov_space(solver, diagonal, rtol):
    rhs = random_array(len(diagonal))
    result = solver(sp.diags_array(diagonal), rhs, rtol=rtol)
    np.testing.assert_allclose(result[0], rhs / diagonal, rtol=1e-13)
    assert 0 <= result[1] <= (0 if rtol else 30)


@pytest.mark.parametrize("form", [np.array, sp.csr_array])
@pytest.mark.parametrize("diagonal", [[1.0, 0], [0.0, 0], [0, *np.linspace(1, 9, 80)]])
def test_a_system_with_no_solution(solver, form, diagonal):
    result = solver(form(np.diag(diagonal)), np.ones(len(diagonal)))
    assert result[1] != 0
    assert np.isfinite(result[0]).all()
    if isinstance(result, krylovqr.Result):
        assert "singular" in result.message
        assert result.residual_norms[0] <= len(diagonal) ** 0.5


@pytest.mark.parametrize(
    "A",
    [T - 4 * sp.eye_array(50), sp.diags_array([1.0, -1] * 25), T + 6 * sp.eye_array(50, k=3)],
)
@pytest.mark.parametrize("B", [np.ones(50), np.column_stack([b, c])])
def test_cg_on_the_wrong_matrix(device, A, B):
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        result = krylovqr.block_cg(A, B, device=device)
    if result.converged:
        assert_solved(A, result, B, 1e-5)
    else:
        assert "GMRES" in result.message


def overwriting(v):
    v[:] = T @ v
    return v


def test_operators_that_return_or_overwrite_their_argument(solver):
    same = LinearOperator(T.shape, lambda v: v, dtype=float)
    assert_solved(T, solver(LinearOperator(T.shape, overwriting, dtype=float), b, M=same), b, 1e-5)
    np.testing.assert_allclose(solver(same, b)[0], b)


def test_a_matvec_gets_vectors(block_solver):
    d, B = np.arange(1.0, 51), random_array((50, 3))
    result = block_solver(LinearOperator(T.shape, matvec=lambda v: d * v), B)
    assert_solved(sp.diags_array(d), result, B, 1e-5)


@pytest.mark.host
@pytest.mark.parametrize("method", ["matvec", "matmat"])
def test_any_object_with_a_shape_and_a_product(solver, method):
    assert_solved(T, solver(SimpleNamespace(shape=T.shape, **{method: T.dot}), b), b, 1e-5)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("good_calls", [0, 1, 4])
@pytest.mark.parametrize("name", ["A", "M"])
def test_an_operator_that_goes_bad(solver, name, good_calls, bad):
    calls = iter(range(good_calls))
    faulty = LinearOperator(
        T.shape, lambda v: T @ v if next(calls, None) is not None else v + bad, dtype=float
    )
    x, info = solver(**{"A": T, name: faulty}, **{"b" if solver in DROP_INS.values() else "B": b})
    assert info < 0
    assert np.isfinite(x).all()


@pytest.mark.parametrize(
    ("matrix", "rhs", "solution"),
    [
        (np.int8, np.float64, np.float64),
        (np.int64, np.int32, np.float64),
        (np.float32, np.float32, np.float32),
        (np.float32, np.float64, np.float64),
        (np.float64, np.complex64, np.complex128),
        (np.complex64, np.float32, np.complex64),
    ],
)
def test_types(solver, matrix, rhs, solution):
    B = (10 * random_array(50, np.result_type(rhs, float))).astype(rhs)
    result = solver(T.astype(matrix), B)
    assert result[0].dtype == solution
    assert_solved(T, result, B, 1e-5)


COLUMNS = {
    "uneven": [b, 1e-12 * c, 0 * b],
    "far apart": [1e200 * b, 1e-200 * c],
    "repeated": [b, b],
    "next in the sequence": [b, T @ b],
    "sum": [b, c, b + c],
    "nearly repeated": [b, b + 1e-9 * c],
    "eigenvector": [b, np.sin(np.pi * np.arange(1, 51) / 51)],
    "point sources": np.eye(50)[:5],
    "more than rows": random_array((53, 50)),
}


@pytest.mark.parametrize("columns", COLUMNS)
@pytest.mark.parametrize("orth", ["rand_cholqr", "cholqr2", "scholqr3", "hhqr", "auto"])
@pytest.mark.parametrize("method", [krylovqr.block_gmres, krylovqr.block_cg, krylovqr.block_minres])
@pytest.mark.large
def test_uneven_and_dependent_columns(device, method, orth, columns):
    B = np.column_stack(COLUMNS[columns])
    for block_size in (1, 2, B.shape[1]):
        result = method(T, B, rtol=1e-10, orth=orth, block_size=block_size, device=device)
        assert_solved(T, result, B, 1e-10)
        assert result.iterations <= 25


def test_dependent_columns_with_the_default_orthogonalizer(block_solver):
    B = np.column_stack([b, b, T @ b, 0 * b, 1e-12 * c, b + c])
    assert_solved(T, block_solver(T, B, rtol=1e-10), B, 1e-10)


def test_observing_changes_nothing(block_solver):
    A, B, states = poisson(9), random_array((81, 3)), []
    watched, alone = block_solver(A, B, callback=states.append), block_solver(A, B)
    assert watched.iterations == alone.iterations == states[-1].iteration
    np.testing.assert_allclose(watched.x, alone.x, rtol=0, atol=1e-12)
    for state in states:
        np.testing.assert_array_equal(state.residual_norms, watched.history[state.iteration])
