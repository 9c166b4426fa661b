"""Multigrid's convergence and precision, on matrices named for what is hard about them."""

import numpy as np
import pyamg
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from preconditioner_tools import (
    assert_close,
    badly_scaled,
    cg_steps,
    complex_hermitian,
    dense,
    diffusion,
    gmres_steps,
    with_hub,
)
from problems import assert_solved, equilibrated, random_array

import krylovqr
from krylovqr import gallery
from krylovqr._backends import backend_for
from krylovqr._space.reductions import Reductions
from krylovqr.preconditioners import amg, jacobi


@pytest.mark.host
@pytest.mark.parametrize(
    "problem",
    [
        lambda: (gallery.poisson((150, 150)), None),
        lambda: (gallery.poisson((24, 24, 24)), None),
        lambda: (gallery.poisson(5000), None),
        lambda: (diffusion(60, contrast=2), None),
        lambda: (badly_scaled(diffusion(60)), None),
        lambda: (complex_hermitian(diffusion(60)), None),
        lambda: (sp.kronsum(gallery.poisson(60), gallery.poisson(60) / 100, "csr"), None),
        lambda: pyamg.gallery.linear_elasticity((50, 50)),
        lambda: pyamg.gallery.linear_elasticity((50, 50), format="csr"),
    ],
    ids=["2d", "3d", "1d", "rough", "scaled", "complex", "anisotropic", "elastic", "elastic csr"],
)
def test_amg_is_nearly_as_strong_as_pyamg_with_gauss_seidel(problem):
    A, B = problem()
    reference = pyamg.smoothed_aggregation_solver(A.copy(), B).aspreconditioner()
    assert cg_steps(A, amg(A, B)) <= 1.5 * cg_steps(A, reference)


@pytest.mark.parametrize(("peclet", "most"), [(0.05, 12), (0.6, 18), (1, 18), (5, 60)])
@pytest.mark.parametrize("flip_rows", [False, True])
def test_amg_handles_convection(peclet, most, flip_rows):
    A = gallery.convection_diffusion((60, 60), (peclet, peclet / 2))
    if flip_rows:
        A = sp.diags_array(np.sign(random_array(3600))) @ A
    assert gmres_steps(A, amg(A)) <= most


@pytest.mark.parametrize("options", [{}, {"max_coarse": 1}])
@pytest.mark.parametrize("pieces", [1, 400])
def test_amg_solves_a_consistent_singular_system(options, pieces):
    A = sp.block_diag([diffusion(40 if pieces == 1 else 2, 0.5, neumann=True)] * pieces, "csr")
    assert cg_steps(A, amg(A, **options), A @ random_array(1600)) <= 15


def test_amg_inverts_a_small_matrix():
    A = random_array((30, 30), complex)
    assert_close(dense(amg(A)), np.linalg.inv(A))


def test_amg_stays_sparse_when_nothing_coarsens():
    A = sp.diags_array(np.arange(1.0, 100_001))
    assert cg_steps(A, amg(A)) == 1


def test_amg_stays_sparse_beside_a_dense_row():
    A = with_hub(diffusion(100))
    M = amg(A)
    assert M._linear_map().bind(backend_for(), A.dtype, Reductions()).cost < 8 * A.nnz / A.shape[0]
    assert cg_steps(A, M) < cg_steps(A, jacobi(A)) / 4


def graph_laplacian(n, edges):
    """Of a random graph, which has isolated nodes and no geometry."""
    ends = np.random.default_rng(0).integers(n, size=(2, edges))
    W = sp.csr_array((np.ones(edges), tuple(ends)), (n, n))
    return sp.csr_array(sp.diags_array((W + W.T).sum(axis=1)) - W - W.T)


def test_amg_takes_a_graph_with_isolated_nodes():
    A = graph_laplacian(3000, 5000)
    assert (A.diagonal() == 0).any()
    assert cg_steps(A, amg(A), A @ random_array(3000)) <= 15


@pytest.mark.parametrize("side", ["rows", "columns", "phases"])
def test_amg_does_not_mind_the_units(side):
    A, draws = gallery.poisson((50, 50)), random_array(2500)
    D = sp.diags_array(np.exp(3j * draws) if side == "phases" else 10**draws)
    units = sla.aslinearoperator(D)
    M = units @ amg(A @ D) if side == "columns" else amg(D @ A) @ units
    assert gmres_steps(A, M) <= 1.5 * gmres_steps(A, amg(A))


def test_amg_takes_a_shifted_laplacian():
    A = gallery.poisson((16, 16, 16)) - (2 * np.pi / 10) ** 2 * (1 + 1j) * sp.eye_array(16**3)
    M, u, v = amg(A), random_array(16**3, complex), random_array(16**3, complex, seed=1)
    assert gmres_steps(A, M) <= 20
    assert u @ (M @ v) == pytest.approx(v @ (M @ u))  # complex symmetric, like A


def test_amg_takes_a_markov_chain():
    W = abs(sp.triu(graph_laplacian(3000, 9000), 1))
    W = sp.csr_array(W + 0.2 * W.T + sp.eye_array(3000))
    A = sp.csr_array(sp.eye_array(3000) - 0.999 * (W / W.sum(axis=1)[:, None]).T)
    assert gmres_steps(A, amg(A)) <= min(25, gmres_steps(A, jacobi(A)) / 2)


def test_amg_finds_the_nodes_of_plain_csr():
    blocks, _ = pyamg.gallery.linear_elasticity((40, 40))
    A, x = sp.csr_array(blocks), random_array(3200)
    A.eliminate_zeros()
    M = amg(A)
    assert_close(M @ x, amg(blocks) @ x)
    assert cg_steps(A, M) <= 25
    by_fields = np.arange(3200).reshape(-1, 2).T.ravel()
    assert_close(amg(A[by_fields][:, by_fields]) @ x[by_fields], (M @ x)[by_fields])


def test_amg_coarsens_species_that_react_faster_than_they_diffuse():
    reaction = sp.kron(sp.eye_array(1600), 1000 * np.array([[1, -1], [-1, 1]]))
    A = sp.bsr_array(sp.kron(gallery.poisson((40, 40)), np.eye(2)) + reaction, blocksize=(2, 2))
    assert cg_steps(A, amg(A)) <= cg_steps(A, jacobi(A)) / 2


def test_amg_says_when_it_leaves_slow_modes():
    """CG's columns then share a space."""
    elastic, rigid_motions = pyamg.gallery.linear_elasticity((20, 20))
    A = gallery.poisson((40, 40))
    for M in amg(A), amg(elastic, rigid_motions), amg(A + 50 * sp.eye_array(1600)):
        assert bound(M).converges_fast
    for M in amg(elastic), amg(A @ A), amg(A, max_levels=1), amg(equilibrated(diffusion(40, 2))):
        assert not bound(M).converges_fast


@pytest.mark.large
def test_amg_renumbers_a_shuffled_mesh():
    A, order = gallery.poisson((30, 30, 30)), np.random.default_rng(0).permutation(27_000)
    shuffled = A[order][:, order]
    M = amg(shuffled)
    assert M._method.order is not None
    assert cg_steps(shuffled, M) <= cg_steps(A, amg(A)) + 1


def bound(M, device="cpu"):
    return M._linear_map().bind(backend_for(device), M.dtype, Reductions())


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_the_inexact_cycle_is_right_to_single_precision(dtype, device):
    M, backend = amg(diffusion(20, contrast=1).astype(dtype)), backend_for(device)
    X, out = random_array((400, 3), dtype), backend.empty((400, 3), np.dtype(dtype))
    bound(M, device).inexact().apply(backend.asarray(X), out)
    assert 1e-9 < np.linalg.norm(backend.to_host(out) - M @ X) / np.linalg.norm(M @ X) < 1e-5


@pytest.mark.parametrize(("factor", "mixed_precision"), [(1, False), (1e40, True), (1e-40, True)])
def test_single_precision_is_refused_if_unwanted_or_out_of_range(factor, mixed_precision):
    operator = bound(amg(factor * diffusion(20), mixed_precision=mixed_precision))
    assert operator.inexact() is None
    assert operator.in_precision(np.dtype(np.float32)) is None


@pytest.mark.host
@pytest.mark.parametrize("size", [1, 1e-60, 1e60])
@pytest.mark.parametrize("contrast", [0, 3])
def test_mixed_precision_costs_neither_steps_nor_accuracy(contrast, size):
    A, B = diffusion(50, contrast), size * random_array((2500, 2))
    mixed, double = (
        krylovqr.block_cg(A, B, M=amg(A, mixed_precision=flag), rtol=1e-11)
        for flag in (True, False)
    )
    assert_solved(A, mixed, B, 1e-11)
    assert mixed.iterations <= double.iterations + 1


@pytest.mark.parametrize("wind", [0, 0.3])
def test_the_leaner_cycle_of_solve_takes_the_same_steps(wind):
    """It stores large levels in single precision, and a single solve leaves A and R uncopied."""
    A = krylovqr.gallery.convection_diffusion((24, 24, 24), (wind, 0, 0))
    b = np.random.default_rng(0).standard_normal(A.shape[0])
    ours, given = (krylovqr.Solver(A, M=M, rtol=1e-11) for M in ("amg", amg(A)))
    for x in ours.solve(b), given.solve(b), krylovqr.solve(A, b, M="amg", rtol=1e-11):
        assert np.linalg.norm(b - A @ x) <= 1e-11 * np.linalg.norm(b)
    assert abs(ours.result.iterations - given.result.iterations) <= 1
