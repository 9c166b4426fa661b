"""One multigrid hierarchy across the ranks, against the same on one process."""

import numpy as np
import pyamg
import pytest
import scipy.sparse as sp
from mpi_tools import is_last, my_rows, spread, whole, world
from problems import assert_solved, random_array

import krylovqr
from krylovqr import gallery
from krylovqr._mpi import reductions_for
from krylovqr._mpi.shard import Shard, starts_of
from krylovqr.preconditioners import amg, chebyshev

PLANE = gallery.poisson((60, 60))
ELASTIC, RIGID_MOTIONS = pyamg.gallery.linear_elasticity((25, 25), format="csr")


def shuffled(A, nodes=1):
    order = np.random.default_rng(0).permutation(A.shape[0] // nodes)
    order = (nodes * order[:, None] + np.arange(nodes)).ravel()
    return A[order][:, order], order


def elastic_at_random():
    A, order = shuffled(ELASTIC, 2)
    return A, RIGID_MOTIONS[order]


def in_mixed_units():
    A = gallery.convection_diffusion((40, 40), 0.5)
    return sp.diags_array(10 ** random_array(1600)) @ A, None


#: The matrix and its near-null vectors, the solver, and the layout of the rows.
PROBLEMS = {
    "plane": (lambda: (PLANE, None), krylovqr.block_cg, "even"),
    "cube": (lambda: (gallery.poisson((12, 12, 12)), None), krylovqr.block_cg, "empty"),
    "numbered at random": (lambda: (shuffled(PLANE)[0], None), krylovqr.block_cg, "even"),
    "convection in mixed units": (in_mixed_units, krylovqr.block_gmres, "uneven"),
    "nodes cut in two": (lambda: (ELASTIC, None), krylovqr.block_cg, "uneven"),
    "rigid motions": (elastic_at_random, krylovqr.block_cg, "empty"),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_steps_hardly_grow_with_the_ranks(name):
    make, solve, layout = PROBLEMS[name]
    S, vectors = make()
    S, b = sp.csr_array(S), random_array(S.shape[0])
    A = spread(S, layout)
    M = amg(A, None if vectors is None else vectors[A.rows], coupled=True)
    result = solve(A, b[A.rows], M=M, rtol=1e-8)
    assert_solved(S, (whole(result.x), result.info), b, 1e-8)
    assert result.iterations <= 1.3 * solve(S, b, M=amg(S, vectors), rtol=1e-8).iterations + 2


def test_small_levels_move_to_fewer_ranks():
    fine = amg(spread(PLANE), coupled=True)._method.levels
    assert world().allgather(fine.A.rows) == list(spread(PLANE).shares)
    assert np.count_nonzero(world().allgather(fine.coarse.A.rows)) == 1  # it has about 600


def test_the_adjoint_is_the_adjoint():
    A = spread(gallery.convection_diffusion((20, 20), 0.5) * (1 + 0.5j), "empty")
    M, (u, v) = amg(A, coupled=True), random_array((2, 400), complex)
    assert np.vdot(u, whole(M @ v[A.rows])) == pytest.approx(np.vdot(whole(M.H @ u[A.rows]), v))


def test_a_small_singular_matrix_with_an_empty_row():
    path = sp.diags_array([1.0, -1.0], offsets=[0, 1], shape=(29, 30))
    S = sp.csr_array(sp.block_diag([path.T @ path, [[0.0]]]))
    A, b = spread(S), S @ random_array(31)
    np.testing.assert_allclose(S @ whole(amg(A, coupled=True) @ b[A.rows]), b, atol=1e-10)


def test_shards_multiply_and_transpose():
    reductions = reductions_for(world())
    S, T = (sp.random_array(shape, density=0.1, rng=0).tocsr() for shape in [(40, 40), (40, 9)])
    rows, columns, X = my_rows(40, "empty"), my_rows(9, "uneven"), random_array((9, 2))
    with reductions.together():
        A, P = (
            Shard.from_rows(M[rows], starts_of(own.stop - own.start, reductions), reductions)
            for M, own in [(S, rows), (T, columns)]
        )
        product = P.transposed().product(A.plus(A.transposed()), P).times(X[columns])
        column_sums = P.transpose_times(np.ones(P.rows))
    np.testing.assert_allclose(whole(column_sums), T.sum(axis=0))
    np.testing.assert_allclose(whole(product), T.T @ (S + S.T) @ T @ X)


@pytest.mark.parametrize("build", [chebyshev, lambda A: amg(A, coupled=True)])
def test_a_wrong_block_on_one_rank_is_refused_on_all(build):
    A = spread(gallery.poisson((16, 16)))
    M, X = build(A), random_array((256, 2))[A.rows]
    for product in (M.__matmul__, M.matmat, M.rmatmat):
        with pytest.raises(ValueError, match=r"(?i)dimension|shape"):  # SciPy's words vary
            product(X[1:] if is_last() else X)
    if world().size > 1:
        with pytest.raises(ValueError, match="number of columns"):
            M @ X[:, is_last() :]
    assert np.isfinite(M @ X).all()


def test_a_bad_set_up_on_one_rank_is_refused_on_all():
    A = spread(gallery.poisson((16, 16)))
    vector = np.ones(256)[A.rows]
    with pytest.raises(ValueError, match="B must be finite"):
        amg(A, vector * (np.nan if is_last() else 1), coupled=True)
    with pytest.raises(TypeError, match="cannot span ranks"):
        amg(A, coupled=True, **({"smooth": None} if is_last() else {}))
    if world().size > 1:
        with pytest.raises(ValueError, match="disagree"):
            amg(A, coupled=is_last())


def test_the_local_cycle_is_applied_by_one_rank_alone():
    A = spread(gallery.poisson((10, 10)))
    M, block = amg(A), gallery.poisson((10, 10))[A.rows, A.rows]
    if is_last():
        np.testing.assert_allclose(M @ block.toarray(), np.eye(block.shape[0]), atol=1e-12)
