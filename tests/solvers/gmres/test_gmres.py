"""GMRES against textbook references, and each of its options."""

import functools
import itertools

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from problems import (
    DTYPES,
    assert_solved,
    convection_diffusion,
    equilibrated,
    inverse_diagonal,
    public_matrix,
    random_array,
    tridiagonal,
)

import krylovqr
from krylovqr import ConvergenceWarning, Status
from krylovqr._solvers.gmres.deflation import Deflation, _eigenpairs

ORTHS = ["rand_cholqr", "cholqr2", "scholqr3", "hhqr", "auto"]


@pytest.fixture
def gmres(device):
    return functools.partial(krylovqr.block_gmres, device=device)


def textbook_history(A, B, restart, cycles):
    """Residual norms of restarted block GMRES, by dense least squares at every step."""
    history, R = [np.linalg.norm(B, axis=0)], B
    for _ in range(cycles):
        start, Q = R, np.linalg.qr(R)[0]
        for _ in range(restart):
            R = start - A @ Q @ np.linalg.lstsq(A @ Q, start)[0]
            history.append(np.linalg.norm(R, axis=0))
            Q = np.linalg.qr(np.hstack([Q, A @ Q[:, -B.shape[1] :]]))[0]
    return np.array(history)


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize("block_size", [1, 2, 4])
@pytest.mark.parametrize(
    ("s", "basis"),
    [(1, "newton"), (3, "monomial"), (4, "newton"), (8, "chebyshev"), ("auto", "newton")],
)
def test_history_is_the_textbooks(gmres, block_size, s, basis, dtype):
    A, B = convection_diffusion(14, dtype), random_array((196, 4), dtype)
    options = {"block_size": block_size, "s": s, "basis": basis, "restart": 8, "keep": 0}
    with pytest.warns(ConvergenceWarning, match="maxiter"):
        result = gmres(A, B, rtol=1e-14, maxiter=24, **options)
    groups = np.split(B, 4 // block_size, axis=1)
    expected = np.hstack([textbook_history(A, part, 8, 3) for part in groups])
    np.testing.assert_allclose(result.history, expected, rtol=1e-7)
    np.testing.assert_allclose(np.linalg.norm(B - A @ result.x, axis=0), expected[-1], rtol=1e-7)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("orth", ORTHS)
def test_every_orthogonalizer_and_dtype(gmres, orth, dtype):
    A, B = convection_diffusion(12, dtype), random_array((144, 3), dtype)
    rtol = 300 * np.finfo(dtype).eps
    result = gmres(A, B, rtol=rtol, orth=orth, restart=15, measure_orthogonality=True)
    assert_solved(A, result, B, rtol)
    assert (result.x.dtype, result.stats.orth) == (dtype, orth)
    assert 0 < result.stats.orthogonality_loss < np.finfo(dtype).eps ** 0.5


@pytest.mark.large
@pytest.mark.parametrize("name", ["jpwh_991", "orsreg_1", "memplus"])
@pytest.mark.parametrize("block_size", [1, 4, "auto"])
@pytest.mark.parametrize("orth", ORTHS[:4])
def test_public_matrices(gmres, public_matrices, name, block_size, orth):
    A = public_matrix(public_matrices, name)
    B = random_array((A.shape[0], 4))
    result = gmres(A, B, M=inverse_diagonal(A), rtol=1e-8, orth=orth, block_size=block_size)
    assert_solved(A, result, B, 1e-8)


@pytest.mark.large
@pytest.mark.parametrize("name", ["jpwh_991", "orsreg_1", "memplus", "young1c", "bcsstk14"])
def test_automatic_s_takes_hardly_more_steps_than_classical(gmres, public_matrices, name):
    A = equilibrated(public_matrix(public_matrices, name))
    b = random_array(A.shape[0], A.dtype)
    rtol = 1e-2 if name in ("young1c", "bcsstk14") else 1e-8
    auto, classical = (gmres(A, b, rtol=rtol, keep=0, s=s) for s in ("auto", 1))
    assert_solved(A, auto, b, rtol)
    assert auto.stats.s > 10
    assert auto.iterations <= 1.15 * classical.iterations + 5


@pytest.mark.large
def test_rand_cholqr_bears_an_s_that_cholqr2_does_not(gmres, public_matrices):
    A = equilibrated(public_matrix(public_matrices, "memplus"))
    b = random_array(A.shape[0])
    options = {"rtol": 1e-8, "s": 45, "restart": 45, "keep": 0}
    randomized, plain = (gmres(A, b, orth=orth, **options) for orth in ("rand_cholqr", "cholqr2"))
    assert_solved(A, randomized, b, 1e-8)
    assert_solved(A, plain, b, 1e-8)
    assert (randomized.stats.fallbacks, randomized.stats.s) == (0, 45)
    assert plain.stats.fallbacks > 0


@pytest.mark.large
def test_so_it_does_with_a_monomial_basis(gmres):
    A, b = convection_diffusion(40), random_array(1600)
    options = {"rtol": 1e-8, "s": 15, "restart": 15, "keep": 0, "basis": "monomial"}
    assert gmres(A, b, orth="rand_cholqr", **options).stats.fallbacks == 0
    assert gmres(A, b, orth="cholqr2", **options).stats.fallbacks > 0


@pytest.mark.large
def test_a_fixed_s_that_is_too_large_is_lowered(gmres):
    A, b = convection_diffusion(40), random_array(1600)
    result = gmres(A, b, rtol=1e-10, s=60, basis="monomial")
    assert_solved(A, result, b, 1e-10)
    assert result.stats.fallbacks > 0
    assert 5 < result.stats.s < 30


@pytest.mark.parametrize("basis", ["newton", "chebyshev"])
def test_complex_ritz_values_in_real_arithmetic(gmres, basis):
    A, b = convection_diffusion(16, wind=3.0), random_array(256)
    result, classical = (gmres(A, b, rtol=1e-9, s=s, basis=basis, keep=0) for s in (15, 1))
    assert_solved(A, result, b, 1e-9)
    assert result.x.dtype == np.float64
    assert (result.iterations, result.stats.fallbacks) == (classical.iterations, 0)


@pytest.mark.host
def test_a_strong_preconditioner_is_applied_as_often_as_by_scipy(gmres):
    A, b = convection_diffusion(50), random_array(2500)
    factors, calls = sla.spilu(A.tocsc(), drop_tol=1e-2), []
    M = sla.LinearOperator(A.shape, lambda v: calls.append(0) or factors.solve(v), dtype=float)
    result = gmres(A, b, M=M, rtol=1e-10)
    assert_solved(A, result, b, 1e-10)
    ours = len(calls)
    assert result.stats.preconditioner_applications == ours
    sla.gmres(A, b, M=M, rtol=1e-10)
    assert ours <= len(calls) - ours + 2


@pytest.mark.parametrize(("s", "keep", "block_size"), [("auto", 0, 1), (3, 0, 2), (2, 3, 1)])
def test_flexible_allows_a_changing_preconditioner(gmres, s, keep, block_size):
    A, B = convection_diffusion(10), random_array((100, 2))
    weights = itertools.cycle(np.random.default_rng(0).uniform(1, 1.5, (7, 100)))
    M = sla.LinearOperator(A.shape, lambda v: next(weights) * v, dtype=float)
    options = {"s": s, "keep": keep, "block_size": block_size, "restart": 10}
    result = gmres(A, B, M=M, rtol=1e-9, flexible=True, **options)
    assert_solved(A, result, B, 1e-9)
    np.testing.assert_allclose(result.history[-1], result.residual_norms, rtol=1e-3)


@pytest.mark.large
@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize(("block_size", "s"), [(1, "auto"), (1, 1), (3, "auto")])
def test_deflation_removes_small_eigenvalues(gmres, block_size, s, dtype):
    eigenvalues = np.r_[0.0005, 0.001, 0.002, 0.004, np.linspace(1, 20, 996)]
    A = sp.diags_array([eigenvalues, np.full(999, 0.001)], offsets=[0, 1], dtype=dtype).tocsr()
    B, options = random_array((1000, 3), dtype), {"block_size": block_size, "s": s, "restart": 15}
    plain, fixed, auto = (gmres(A, B, rtol=1e-9, keep=keep, **options) for keep in (0, 5, "auto"))
    for result in (fixed, auto):
        assert_solved(A, result, B, 1e-9)
        assert result.iterations < plain.iterations / 2


@pytest.mark.host
@pytest.mark.parametrize(
    ("n", "reduction", "blocks"), [(1000, 0.5, 0), (1000, 0.2, 7), (10_000, 0.5, 7)]
)
def test_on_a_small_system_deflation_must_earn_its_eigenproblems(n, reduction, blocks):
    policy, aims = Deflation(None, 30, n, expensive=False, maxiter=10_000), np.array([1e-6])
    assert policy.blocks_to_keep(30, aims, np.array([0.5])) == 7
    decisions = [policy.blocks_to_keep(30, aims, np.array([reduction])) for _ in range(4)]
    assert decisions == [7, 7, blocks, blocks]


@pytest.mark.host
@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize(("offset", "found"), [(0, 15), (1000, 160)])
def test_a_few_eigenpairs_of_a_large_pencil(dtype, offset, found):
    """Subspace iteration finds them, unless they are clustered."""
    spectrum, S = offset + np.arange(1, 161) ** 2 / 160, random_array((160, 160), dtype)
    P = S * spectrum @ np.linalg.inv(S) / 1e4
    (values,), (vectors,) = _eigenpairs(P[None], 5)
    nearest = np.abs(values).argsort()[:5]
    assert len(values) == found
    np.testing.assert_allclose(values[nearest], spectrum[:5] / 1e4, rtol=1e-4)
    np.testing.assert_allclose(P @ vectors[:, nearest], (vectors * values)[:, nearest], atol=1e-10)


@pytest.mark.parametrize("block_size", [1, 2, 5])
def test_finished_columns_retire(gmres, block_size):
    A, X = convection_diffusion(16), random_array((256, 5))
    B, x0 = A @ X, X + random_array((256, 5), seed=1) * [1, 1e-7, 0, 1e-7, 1e-7]
    result = gmres(A, B, x0, rtol=1e-8, restart=10, block_size=block_size)
    assert_solved(A, result, B, 1e-8)
    assert result.stats.matvecs < 2.5 * result.iterations
    assert np.array_equal(result.x[:, 2], X[:, 2])


def test_a_fixed_s_calls_back_once_per_panel(gmres):
    A, steps = convection_diffusion(16), []
    result = gmres(A, np.ones(256), s=10, keep=0, callback=lambda t: steps.append(t.iteration))
    assert steps == [*range(10, result.iterations, 10), result.iterations]


@pytest.mark.large
@pytest.mark.parametrize("block_size", [1, 3])
def test_a_settled_cycle_takes_at_most_four_reductions(gmres, block_size):
    A, B = convection_diffusion(70, wind=0.01), random_array((4900, 3))
    options = {"s": 30, "keep": 0, "rtol": 0, "block_size": block_size}
    with pytest.warns(ConvergenceWarning):
        short, long = (gmres(A, B, maxiter=steps, **options) for steps in (60, 150))
    assert long.stats.reductions - short.stats.reductions == 3 * (3 if block_size == 1 else 4)


def test_a_stall_ends_early(gmres):
    shift = sp.csr_array(np.roll(np.eye(60), 1, axis=0))
    with pytest.warns(ConvergenceWarning, match="ilu"):
        result = gmres(shift, np.eye(60)[0], restart=10)
    assert result.status is Status.STALLED
    assert 0 < result.info <= 40


@pytest.mark.large
def test_sherman5_stalls_and_ilu_solves_it(gmres, public_matrices):
    A = public_matrix(public_matrices, "sherman5")
    b = public_matrix(public_matrices, "sherman5_b").toarray()[:, 0]
    with pytest.warns(ConvergenceWarning, match="ilu"):
        result = gmres(A, b, rtol=1e-8)
    assert result.status is Status.STALLED
    assert result.iterations < 2000
    assert_solved(A, gmres(A, b, rtol=1e-8, M=krylovqr.preconditioners.ilu(A)), b, 1e-8)


def test_a_basis_too_large_for_memory_is_refused(gmres):
    A = tridiagonal(2_000_000)
    with pytest.raises(MemoryError, match=r"needs 32,000\.0 GB: lower `restart`"):
        gmres(A, np.ones(2_000_000), restart=2_000_000)


@pytest.mark.large
def test_an_update_is_in_range_where_the_inverse_of_the_matrix_is_not(gmres):
    A = convection_diffusion(60, np.float32, wind=0) * np.float32(1e-37)
    b = np.full(3600, 1e-18, np.float32)
    assert_solved(A, gmres(A, b, rtol=1e-3), b, 1e-3)
