"""The solvers and preconditioners on several ranks, against one process."""

import numpy as np
import pytest
import scipy.sparse as sp
from mpi_tools import (
    LAYOUTS,
    RowsOf,
    assert_same_everywhere,
    is_last,
    my_rows,
    spread,
    traffic,
    whole,
    world,
)
from problems import random_array, relative_residuals, tridiagonal
from scipy.sparse.linalg import LinearOperator, spsolve

import krylovqr
from krylovqr import gallery, preconditioners
from krylovqr._solvers.cg import mixed
from krylovqr._solvers.gmres import precision
from krylovqr.distributed import DistributedMatrix

SOLVERS = ["block_cg", "block_gmres", "sstep_gmres"]


def matrix_for(name, shape=(9, 10)):
    return gallery.convection_diffusion(shape, 0 if name == "block_cg" else 0.3)


def assert_solves(result, A, B, rtol):
    assert_same_everywhere(result.history, result.residual_norms, repr(result))
    assert result.info == 0
    assert relative_residuals(A, whole(result.x), B).max() <= 1.001 * rtol


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("name", SOLVERS)
def test_the_serial_answer_in_the_serial_number_of_steps(name, layout):
    solve, S, B = getattr(krylovqr, name), matrix_for(name), random_array((90, 3))
    A = spread(S, layout)
    result, serial = solve(A, B[A.rows], rtol=1e-10), solve(S, B, rtol=1e-10)
    assert_solves(result, S, B, 1e-10)
    np.testing.assert_allclose(whole(result.x), spsolve(S, B), atol=1e-8)
    np.testing.assert_allclose(result.history[:10], serial.history[:10], rtol=1e-6)
    assert abs(result.iterations - serial.iterations) <= 1


@pytest.mark.parametrize("orth", ["rand_cholqr", "cholqr2", "scholqr3", "hhqr", "auto"])
@pytest.mark.parametrize("name", SOLVERS)
def test_every_orthogonalizer_on_awkward_columns(name, orth):
    S, B = matrix_for(name, (6, 7)), random_array((42, 4), complex)
    B[:, 1], B[:, 2], B[:, 3] = 0, B[:, 0], 1e-200 * B[:, 3]
    A = spread(S, "empty")
    result = getattr(krylovqr, name)(A, B[A.rows], rtol=1e-8, orth=orth, block_size=4)
    assert_solves(result, S, B, 1e-8)


@pytest.mark.parametrize(
    "options",
    [{"s": 1}, {"s": 5, "basis": "chebyshev"}, {"restart": 8, "keep": 3}, {"rng": None}],
    ids=str,
)
def test_options_of_gmres_from_a_first_guess(options):
    S, b = matrix_for("gmres").astype(np.float32), random_array(90, np.float32)
    A = spread(S, "uneven")
    result = krylovqr.sstep_gmres(A, b[A.rows], b[A.rows], rtol=1e-4, **options)
    assert (result.x.dtype, result.x.ndim) == (np.float32, 1)
    assert_solves(result, S, b, 1.1e-4)


@pytest.mark.parametrize("layout", ["uneven", "empty"])
def test_cg_in_single_precision(layout, monkeypatch):
    monkeypatch.setattr(mixed, "is_worth_lowering", lambda *_: True)
    S, B = matrix_for("block_cg", (20, 20)), random_array((400, 3), complex)
    A = spread(S, layout)
    result = krylovqr.block_cg(A, B[A.rows], rtol=1e-9, block_size=1)
    assert_solves(result, S, B, 1e-9)
    assert (result.stats.single_precision_cycles > 1, result.stats.fallbacks) == (True, 0)


@pytest.mark.parametrize("layout", ["uneven", "empty"])
def test_cycles_in_single_precision(layout, monkeypatch):
    monkeypatch.setattr(precision, "LEAST_ENTRIES", 0)
    S, B = matrix_for("gmres"), random_array((90, 2))
    A = spread(S, layout)
    result = krylovqr.block_gmres(A, B[A.rows], M=preconditioners.jacobi(A), rtol=1e-12, restart=8)
    assert_solves(result, S, B, 1e-12)
    assert result.stats.single_precision_cycles > 2


@pytest.mark.parametrize("name", SOLVERS)
def test_fewer_rows_than_ranks_or_columns(name):
    A, B = spread(tridiagonal(2)), random_array((2, 3))
    assert_solves(getattr(krylovqr, name)(A, B[A.rows]), tridiagonal(2), B, 1e-5)


@pytest.mark.parametrize("name", SOLVERS)
def test_matrix_free_operators(name):
    S, B, rows = matrix_for(name, (6, 7)), random_array((42, 2)), my_rows(42, "empty")
    A = RowsOf(S, rows)
    M = preconditioners.chebyshev(A, 2, comm=world())
    assert_solves(getattr(krylovqr, name)(A, B[rows], M=M, comm=world()), S, B, 1e-5)


def test_a_solve_inside_the_preconditioner():
    S, b = gallery.poisson((6, 7)), random_array(42)
    A = spread(S)
    inner = lambda r: krylovqr.block_cg(A, r, rtol=0.1).x  # noqa: E731
    M = LinearOperator((len(b[A.rows]),) * 2, inner, dtype=float)
    assert_solves(krylovqr.block_gmres(A, b[A.rows], M=M, flexible=True), S, b, 1e-5)


def test_a_users_orthogonalizer_sums_over_the_ranks():
    class CholeskyQR:
        def factor(self, V, context):
            assert (context.row_offset, context.n_global) == (A.rows.start, 90)
            R = np.linalg.cholesky(context.allreduce(V.T @ V), upper=True)
            return V @ np.linalg.inv(R), R

    S, B = matrix_for("gmres"), random_array((90, 2))
    A = spread(S, "uneven")
    assert_solves(krylovqr.block_gmres(A, B[A.rows], orth=CholeskyQR(), s=3), S, B, 1e-5)


def test_halves_of_the_world_solve_their_own_systems():
    half = world().Split(world().rank % 2)
    n = 20 + 10 * (world().rank % 2)
    rows = slice(n * half.rank // half.size, n * (half.rank + 1) // half.size)
    x, _ = krylovqr.block_cg(DistributedMatrix(tridiagonal(n)[rows], half), np.ones(n)[rows])
    half.Free()
    np.testing.assert_allclose(x, spsolve(tridiagonal(n), np.ones(n))[rows], rtol=1e-4)


@pytest.mark.parametrize("kind", ["jacobi", "chebyshev", "ilu", "amg"])
@pytest.mark.parametrize("layout", ["uneven", "empty"])
def test_preconditioners(kind, layout):
    scale = sp.diags_array(np.linspace(1, 5, 144))
    S, B = sp.csr_array(scale @ gallery.poisson((12, 12)) @ scale), random_array((144, 2))
    A, make = spread(S, layout), getattr(preconditioners, kind)
    M = make(A)
    if kind in ("jacobi", "chebyshev"):
        np.testing.assert_allclose(whole(M @ B[A.rows]), make(S) @ B, atol=1e-10)
    elif A.rows.start < A.rows.stop:
        np.testing.assert_allclose(M @ B[A.rows], make(S[A.rows, A.rows]) @ B[A.rows], atol=1e-10)
    for name in SOLVERS[kind == "ilu" :]:
        assert_solves(getattr(krylovqr, name)(A, B[A.rows], M=M, rtol=1e-8), S, B, 1e-8)


def test_a_preconditioner_that_is_dear_on_one_rank_only():
    S, b = matrix_for("gmres", (20, 20)), random_array(400)
    A = spread(S)
    identity = np.eye(len(b[A.rows]))
    M = identity if is_last() else sp.csr_array(identity)
    assert_solves(krylovqr.sstep_gmres(A, b[A.rows], M=M), S, b, 1e-5)


@pytest.mark.parametrize(("k", "keep"), [(1, 0), (7, 0), (1, "auto"), (2, "auto")])
def test_a_settled_cycle_takes_at_most_four_reductions(k, keep):
    A = spread(gallery.convection_diffusion((60, 60), 0.02))
    B, seen = random_array((3600, k))[A.rows], []
    with pytest.warns(krylovqr.ConvergenceWarning):
        result = krylovqr.sstep_gmres(
            A,
            B,
            s=30,
            restart=30,
            keep=keep,
            rtol=1e-14,
            maxiter=120,
            callback=lambda state: seen.append((state.iteration, traffic().allreduces)),
        )
    # From the end of the first cycle on, and without the last, which maxiter may cut short.
    steps, allreduces = np.diff(seen[:-1], axis=0).T
    assert (result.stats.s, result.stats.fallbacks) == (30, 0)
    assert steps.min() >= (30 if keep == 0 else 20)  # so that each panel is a whole cycle
    assert 0 < allreduces.max() <= 4


def test_the_statistics_count_the_reductions_that_mpi_saw():
    A, uncounted = spread(matrix_for("gmres")), set()
    for rtol in 1e-2, 1e-10:
        before = traffic().allreduces
        result = krylovqr.sstep_gmres(A, np.ones(90)[A.rows], rtol=rtol, restart=5)
        uncounted.add(traffic().allreduces - before - result.stats.reductions)
    assert len(uncounted) == 1  # the set-up


def test_a_solve_repeats_bit_for_bit():
    A = spread(matrix_for("gmres"))
    first, second = (krylovqr.block_gmres(A, random_array((90, 2))[A.rows]).x for _ in range(2))
    np.testing.assert_array_equal(first, second)
