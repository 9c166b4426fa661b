"""`solve`: the right answer with nothing to choose, or an error that names the cause."""

import pickle
import re

import hard_systems as systems
import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import DTYPES, convection_diffusion, poisson, random_array, relative_residuals

import krylovqr
from krylovqr import ConvergenceError, Solver, Status, gallery, preconditioners, solve


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("make", [poisson, convection_diffusion])
def test_it_agrees_with_superlu(make, dtype, device):
    A, B = make(12, dtype), random_array((144, 3), dtype)
    X = solve(A, B, device=device)
    assert X.dtype == dtype
    rtol = 1e-4 if X.real.dtype == np.float32 else 1e-8
    np.testing.assert_allclose(X, sla.spsolve(A, B), atol=100 * rtol)


@pytest.mark.host
@settings(max_examples=60)
@given(st.integers(0, 2**32), st.integers(1, 40), st.integers(0, 12), st.booleans())
def test_any_nonsingular_matrix_is_solved_in_any_units(seed, n, decades, is_complex):
    rng = np.random.default_rng(seed)
    core = sp.random_array((n, n), density=0.2, rng=rng) * (1j if is_complex else 1)
    core = sp.csr_array(core + sp.diags_array(rng.choice([-1, 1], n) * (1.0 + n / 4)))
    units = 10 ** rng.uniform(0, decades, n)
    A, x = sp.csr_array(sp.diags_array(units) @ core[rng.permutation(n)]), rng.standard_normal(n)
    np.testing.assert_allclose(solve(A, A @ x), x, atol=1e-6)


@pytest.mark.large
def test_a_mesh_numbered_at_random_is_solved_in_the_users_numbering():
    order = np.random.default_rng(0).permutation(30**3)
    A = sp.csr_array(systems.laplacian(30)[order][:, order])
    X = random_array((30**3, 2))
    inverse = Solver(A, near_null=np.ones(30**3))
    np.testing.assert_allclose(inverse.solve(A @ X), X, atol=1e-5)
    np.testing.assert_allclose(inverse.solve(A @ X, x0=X), X, atol=1e-5)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(inverse)) @ (A @ X), X, atol=1e-5)
    inverse.update(2 * A)
    np.testing.assert_allclose(inverse.T @ (A @ X), X / 2, atol=1e-5)


@pytest.mark.large
@pytest.mark.parametrize("penalty", [1e8, 1e30])
@pytest.mark.parametrize("M", ["auto", "jacobi", "lu"])
def test_penalty_rows_do_not_hide_the_others(M, penalty):
    side = systems.SIDE if M == "auto" else 8
    edge, x = systems.boundary(side), np.linspace(1, 2, side**3)
    A = systems.neumann(side) + sp.diags_array(penalty * edge)
    np.testing.assert_allclose(solve(A, A @ x, M=M), x, atol=1e-5)


def test_penalty_rows_do_not_hide_the_others_on_any_device(device):
    edge, x = systems.boundary(5), np.linspace(1, 2, 125)
    A = systems.neumann(5) + sp.diags_array(1e30 * edge)
    np.testing.assert_allclose(solve(A, A @ x, M="jacobi", device=device), x, atol=1e-6)


def rank_deficient():
    A = convection_diffusion(8).tolil()
    A[5] = A[20] - 2 * A[33]
    return sp.csr_array(A)


def with_empty_row():
    return sp.block_diag([poisson(5), sp.csr_array((1, 1))], format="csr")


SINGULAR = [
    lambda: systems.neumann(4),
    systems.neumann,
    systems.stokes,
    rank_deficient,
    with_empty_row,
]


@pytest.mark.large
@pytest.mark.parametrize("make", SINGULAR)
def test_a_singular_system_is_solved_if_consistent_and_otherwise_called_that(make):
    A = make()
    b, inverse = A @ random_array(A.shape[0]), Solver(A)
    with pytest.raises(
        ConvergenceError, match="singular, and the system is inconsistent"
    ) as caught:
        inverse.solve(b + 1)
    result = pickle.loads(pickle.dumps(caught.value)).result
    assert result.info != 0
    np.testing.assert_allclose(result.residual_norms, np.linalg.norm(b + 1 - A @ result.x), 0.1)
    assert isinstance(caught.value, np.linalg.LinAlgError)
    assert relative_residuals(A, inverse.solve(b), b) <= 1e-8


@pytest.mark.large
@pytest.mark.parametrize(
    ("make", "steps"),  # only the first has a constant null vector, and needs no search
    [(systems.neumann, 100), (systems.markov, 1000), (systems.floating_in_odd_units, 1000)],
)
def test_inconsistency_is_proved_without_an_expensive_factorization(
    make, steps, monkeypatch, expensive_factors
):
    monkeypatch.setattr("krylovqr._factors.factor", lambda *_: pytest.fail("it was started"))
    A = make(28)
    b = random_array(A.shape[0])
    with pytest.raises(ConvergenceError, match="inconsistent: 21,952 of its rows") as caught:
        solve(A, b)
    floor = float(re.search(r"under (\S+)\. ", str(caught.value))[1])
    assert 0 < floor <= 1.05 * relative_residuals(A, caught.value.result.x, b)
    assert caught.value.result.iterations < steps


def test_a_small_shift_in_single_precision_is_not_taken_for_singularity():
    A, b = (systems.neumann(4) + 1e-4 * sp.eye_array(64)).astype("f"), np.linspace(1, 2, 64)
    assert relative_residuals(A, solve(A, b.astype("f")), b) <= 1e-2


def test_columns_are_solved_in_batches_if_memory_is_short(monkeypatch):
    A, B = convection_diffusion(10), random_array((100, 7))
    monkeypatch.setattr("krylovqr._automatic.batches.BASIS_SHARE", 1e-30)
    inverse = Solver(A, M=None)
    X = inverse.solve(B, x0=np.ones_like(B))
    np.testing.assert_allclose(
        inverse.result.residual_norms, np.linalg.norm(B - A @ X, axis=0), 1e-4
    )
    assert (relative_residuals(A, X, B) <= 1e-8).all()
    assert inverse.result.history.shape == (inverse.result.iterations + 1, 7)


def test_only_the_default_tolerance_accepts_rounding_error():
    A, b = sp.csr_array(gallery.poisson((60_000,))), np.ones(60_000) / 3
    inverse = Solver(A)
    assert 1e-8 < relative_residuals(A, inverse.solve(b), b) < 1e-5
    assert inverse.result.status is Status.PRECISION_LIMIT
    with pytest.raises(ConvergenceError, match="limit of float64 precision"):
        solve(A, b, rtol=1e-8)


def test_maxiter_covers_all_attempts():
    with pytest.raises(ConvergenceError, match=r"Raise maxiter\. Tried: CG with no") as caught:
        solve(poisson(10), np.ones(100), M=None, maxiter=3)
    assert caught.value.result.iterations == 3


@pytest.mark.parametrize("method", ["auto", "cg", "minres", "gmres", "cocg"])
@pytest.mark.parametrize("M", ["auto", None, "jacobi", "chebyshev", "amg", "lu", "operator"])
def test_what_is_named_is_what_runs(method, M, device):
    A, b = poisson(8), np.ones(64)
    given = preconditioners.jacobi(A) if M == "operator" else M
    inverse = Solver(A, method=method, M=given, device=device)
    assert relative_residuals(A, inverse.solve(b), b) <= 1e-8
    assert inverse.plan.startswith("" if method == "auto" else method.upper())
    assert {"auto": "", None: "no preconditioner", "operator": "given M"}.get(M, M) in inverse.plan


@pytest.mark.host
@pytest.mark.parametrize(
    ("A", "method"),
    [
        (poisson(10), "CG"),
        (poisson(10) - 2.1 * sp.eye_array(100), ("CG", "MINRES")),
        (convection_diffusion(10), "GMRES"),
        (sp.csr_array(np.roll(np.eye(100), 1, axis=0)), "GMRES"),
    ],
)
def test_an_operator_is_probed(A, method):
    inverse, b = Solver(sla.aslinearoperator(A)), np.eye(100)[0]
    assert relative_residuals(A, inverse.solve(b), b) <= 1e-8
    assert inverse.plan.startswith(method)
    assert relative_residuals(A.T, inverse.T @ b, b) <= 1e-8


@pytest.mark.host
@pytest.mark.parametrize("shape", [(0,), (0, 2), (3, 0), (3,), (3, 1)])
def test_empty_and_zero_systems_keep_their_shape(shape):
    X = solve(sp.eye_array(shape[0]), np.zeros(shape))
    assert X.shape == shape
    assert not X.any()


def test_dense_matrices_lists_and_sparse_right_hand_sides():
    np.testing.assert_allclose(solve([[0, 2], [4, 1]], [2, 5]), [1, 1])
    A = poisson(4)
    np.testing.assert_allclose(solve(A.tocoo(), sp.eye_array(16)), np.linalg.inv(A.toarray()))
    np.testing.assert_allclose(solve(A, A @ np.full(16, 1j)), 1j)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"method": "qmr"}, ValueError, "method must be one of"),
        ({"M": "ssor"}, ValueError, "M must be one of"),
        ({"M": "ilu", "method": "cg"}, ValueError, "CG cannot use this M"),
        ({"M": "schur"}, np.linalg.LinAlgError, "no constraint unknowns"),
        ({"M": np.eye(3)}, ValueError, "M has shape"),
        ({"rtol": -1}, ValueError, "rtol"),
        ({"near_null": np.ones(3)}, ValueError, "near_null must have shape"),
        ({"near_null": np.full(16, np.nan)}, ValueError, "near_null must be finite"),
        ({"orth": "mgs2000"}, ValueError, "orth"),
        ({"tol": 1e-3}, TypeError, "tol"),
    ],
)
def test_bad_options_are_named(options, error, words):
    with pytest.raises(error, match=words):
        solve(poisson(4), np.ones(16), **options)
    with pytest.raises(error, match=words):
        Solver(poisson(4), **options).solve(np.ones(16))


@pytest.mark.large
def test_public_matrices_are_solved(public_matrices):
    paths = [path for path in public_matrices.glob("*.mtx.gz") if "_b." not in path.name]
    assert len(paths) > 5
    for path in paths:
        A = krylovqr.io.read_matrix(path)
        b = A @ random_array(A.shape[0])
        assert relative_residuals(A, solve(A, b), b) <= 1e-8, path.name


def test_unsorted_indices_stay_as_the_caller_left_them():
    line = sp.diags_array([20.0, -20.0], offsets=[-1, 1], shape=(90, 90))
    A = (sp.kronsum(line, line) + sp.eye_array(8100)).astype(np.float32).tocsr()
    A = A @ sp.eye_array(8100, dtype=np.float32, format="csr")  # a product is unsorted
    original, b = A.copy(), A @ np.random.default_rng(0).standard_normal(8100)
    x = krylovqr.solve(A, b)
    assert np.array_equal(A.indices, original.indices)
    assert np.linalg.norm(original @ x - b) <= 1e-8 * np.linalg.norm(b)
