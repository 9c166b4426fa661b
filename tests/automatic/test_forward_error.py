"""With the default tolerance x is right, or a warning or an error says why it is not."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from hypothesis import given, settings
from hypothesis import strategies as st
from ill_conditioned import (
    FAMILIES,
    SINGULAR_FAMILIES,
    drawn,
    error,
    generator,
    grounded,
    huge_row,
    islands,
    penalty_ties,
    plain,
    reference,
    saddle_point,
    signed_island,
)
from problems import random_array, relative_residuals
from scipy.linalg import LinAlgWarning

from krylovqr import ConvergenceError, Solver, Status, _factors, solve


def name(family):
    return family.__name__


def check_error(A, b, **options):
    """The aim is 1e-6, or what SuperLU leaves. A warning needs an error that is at least near."""
    exact, superlu_error = reference(A, b)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = error(solve(A, b, **options), exact)
    assert found <= max(3e-6, 100 * superlu_error)
    assert max(found, superlu_error) > 1e-5 if caught else found < 1e-2


@pytest.mark.large
@pytest.mark.parametrize("family", FAMILIES, ids=name)
@settings(max_examples=4, derandomize=True)
@given(seed=st.integers(0, 2**32))
def test_factors_leave_a_small_error(family, seed):
    check_error(*drawn(family, seed, (12, 12)), M="lu")


@pytest.mark.large
@pytest.mark.parametrize("family", [f for f in FAMILIES if f is not saddle_point], ids=name)
def test_multigrid_leaves_a_small_error(family):
    check_error(*drawn(family, 0, (36, 36)), M="amg")


@pytest.mark.large
@pytest.mark.usefixtures("expensive_factors")
@pytest.mark.parametrize("family", [islands, penalty_ties, huge_row, saddle_point], ids=name)
def test_the_chosen_iteration_leaves_a_small_error(family):
    check_error(*drawn(family, 1, (11, 11, 11)))


@pytest.mark.large
def test_a_large_island_is_found_whatever_the_signs_of_its_unknowns():
    check_error(*drawn(signed_island, 3, (100, 100)), M="jacobi")


@pytest.mark.large
def test_a_residual_that_passes_is_not_enough():
    A, b = drawn(islands, 4, (12, 12))
    exact, _ = reference(A, b)
    assert error(solve(A, b, M="jacobi", rtol=1e-8), exact) > 1e-3
    assert error(solve(A, b, M="jacobi", atol=1e-8 * np.linalg.norm(b)), exact) > 1e-3
    check_error(A, b, M="jacobi")
    hidden = solve(sla.aslinearoperator(A), b, M=sp.diags_array(1 / A.diagonal()))
    assert error(hidden, exact) < 1e-4


def test_each_column_is_judged_by_itself_on_any_device(device):
    A, b = drawn(islands, 4, (8, 8))
    B = np.column_stack([1e-20 * b, 0 * b, 1e20j * (A @ np.arange(64))])
    X = solve(A, B, M="jacobi", device=device)
    assert not X[:, 1].any()
    for j in 0, 2:
        assert error(X[:, j], reference(A, B[:, j])[0]) < 3e-6


@pytest.mark.host
@pytest.mark.parametrize("M", ["lu", "jacobi"])
def test_a_guess_whose_residual_passes_is_still_corrected(M):
    A, x = sp.csr_array(generator((8, 8)) + 1e-9 * sp.eye_array(64)), random_array(64)
    assert relative_residuals(A, x + 1, A @ x) < 1e-8
    assert error(solve(A, A @ x, x + 1, M=M), x) < 1e-5


@pytest.mark.host
@pytest.mark.parametrize("rtol", [None, 1e-8])
@pytest.mark.parametrize("M", ["lu", "jacobi"])
def test_a_guess_that_solves_only_the_large_rows_is_corrected(M, rtol):
    units = np.where(np.arange(64) < 32, 1, 1e-20)
    A, x = sp.csr_array(sp.diags_array(units) @ grounded((8, 8))), random_array(64)
    guess = x + 100 * (np.arange(64) >= 40)
    assert relative_residuals(A, guess, A @ x) < 1e-8
    assert error(solve(A, A @ x, guess, M=M, rtol=rtol), x) < 1e-5


@pytest.mark.host
def test_factors_get_the_entries_far_below_the_largest():
    """A source in one corner, whose field decays by twenty orders of magnitude."""
    A, b = sp.csr_array(generator((16, 16)) + 10 * sp.eye_array(256)), np.eye(256)[0]
    exact, _ = reference(A, b)
    assert exact.min() < 1e-20 * exact.max()
    np.testing.assert_allclose(solve(A, b, M="lu"), exact, rtol=1e-10)


@pytest.mark.host
def test_a_solver_probes_once_and_then_takes_one_substitution():
    A, b = drawn(plain, 0, (12, 12))
    inverse, counts = Solver(A, M="lu"), []
    for _ in range(2):
        inverse.solve(b)
        stats = inverse.result.stats
        counts.append((stats.preconditioner_applications, stats.matvecs))
    assert counts == [(2, 2), (1, 1)]


@pytest.mark.host
def test_what_was_learned_of_one_matrix_is_not_applied_to_the_next():
    A, b = drawn(islands, 4, (12, 12))
    inverse = Solver(grounded((12, 12)), M="jacobi")
    inverse.solve(b)
    inverse.update(A)
    assert error(inverse.solve(b), reference(A, b)[0]) < 1e-5


@pytest.mark.large
@pytest.mark.parametrize("family", FAMILIES, ids=name)
def test_factors_in_single_precision_are_refined_or_replaced(family, monkeypatch):
    factor, calls = _factors.factor, []

    def single_at_first(A, *arguments, **keywords):
        calls.append(A)
        return factor(A, single=True) if len(calls) == 1 else factor(A, *arguments, **keywords)

    monkeypatch.setattr(_factors, "factor", single_at_first)
    check_error(*drawn(family, 0, (12, 12)), M="lu", maxiter=1000)
    assert calls


@pytest.mark.host
@pytest.mark.parametrize(("dtype", "n"), [(float, 100), (np.float32, 50)])
def test_an_answer_with_few_digits_comes_with_a_warning(dtype, n):
    """A rounding error in the first row has grown by 1.5ⁿ in the last."""
    A = sp.csr_array(sp.eye_array(n) - 1.5 * sp.eye_array(n, k=-1), dtype=dtype)
    b = A @ random_array(n, dtype)
    with pytest.warns(LinAlgWarning, match="ill-conditioned") as caught:
        x = solve(A, b)
    assert caught[0].filename == __file__
    assert abs(b - A @ x).max() <= 8 * np.finfo(dtype).eps * abs(x).max()


@pytest.mark.host
def test_a_backward_stable_answer_is_returned_whatever_its_residual():
    A, exact = sp.eye_array(100) - 1.5 * sp.eye_array(100, k=-1), 2 * (1.5 ** np.arange(1, 101) - 1)
    inverse = Solver(A)
    np.testing.assert_allclose(inverse.solve(np.ones(100)), exact, rtol=1e-13)
    assert inverse.result.status is Status.PRECISION_LIMIT
    assert inverse.result.residual_norms > 1
    with pytest.raises(ConvergenceError, match="limit of float64 precision") as caught:
        solve(A, np.ones(100), rtol=1e-8)
    np.testing.assert_allclose(caught.value.result.x, exact, rtol=1e-13)


@pytest.mark.host
def test_an_answer_whose_residual_passes_is_returned_when_the_steps_run_out():
    A, b = drawn(islands, 4, (12, 12))
    loose = Solver(A, M="jacobi", rtol=1e-8)
    loose.solve(b)
    with warnings.catch_warnings(action="ignore", category=LinAlgWarning):
        x = solve(A, b, M="jacobi", maxiter=loose.result.iterations + 1)
    assert relative_residuals(A, x, b) <= 1e-8
    assert error(solve(A, b, M="lu", maxiter=1), reference(A, b)[0]) < 1e-6


@pytest.mark.host
def test_an_operator_that_is_only_right_to_nine_digits_is_solved():
    A, b, rng = grounded((8, 8)), random_array(64), np.random.default_rng(0)
    noisy = sla.LinearOperator(A.shape, lambda x: A @ x * rng.normal(1, 1e-9, 64), dtype=float)
    assert error(solve(noisy, b), reference(A, b)[0]) < 1e-6


@pytest.mark.large
@pytest.mark.parametrize("rtol", [None, 1e-8])
@pytest.mark.parametrize("family", SINGULAR_FAMILIES, ids=name)
def test_a_singular_system_is_solved_or_proved_inconsistent(family, rtol):
    rng = np.random.default_rng(0)
    A = sp.csr_array(family(rng, (9, 9)))
    b, inverse = A @ rng.standard_normal(A.shape[0]), Solver(A, rtol=rtol)
    assert relative_residuals(A, inverse.solve(b), b) <= 1e-8

    b += 1e-4 * np.linalg.norm(b) * rng.random(len(b))
    with pytest.raises(ConvergenceError, match=r"inconsistent: .* residual under") as caught:
        inverse.solve(b)
    result = caught.value.result
    assert (result.status, result.info) == (Status.SINGULAR, -1)
    np.testing.assert_allclose(result.residual_norms, np.linalg.norm(b - A @ result.x), 0.2)
    claimed = float(str(caught.value).partition("residual under ")[2].partition(". ")[0])
    least = relative_residuals(A, np.linalg.lstsq(A.toarray(), b, rcond=1e-14)[0], b)
    assert 0 < claimed <= 1.05 * least


@pytest.mark.host
def test_inconsistency_is_named_around_a_users_operator():
    L, units = generator((8, 8)), sp.diags_array(np.linspace(1, 3, 64))
    M = sla.LinearOperator(L.shape, lambda x: x / 4, dtype=float)
    for A, options in (sla.aslinearoperator(L), {}), (sp.csr_array(units @ L), {"M": M}):
        with pytest.raises(ConvergenceError, match="64 of its rows") as caught:
            solve(A, np.linspace(0, 1, 64), **options)
        assert caught.value.result.status is Status.SINGULAR


def test_an_iteration_proves_inconsistency_on_any_device(device):
    units = sp.diags_array(np.linspace(1, 3, 16))
    A, b = sp.csr_array(units @ generator((4, 4)) @ units), np.ones(16)
    with pytest.raises(ConvergenceError, match="16 of its rows") as caught:
        solve(A, b, M="jacobi", device=device)
    assert caught.value.result.status is Status.SINGULAR
