"""The multifrontal factors, with no refinement around them, against dense LAPACK."""

import pickle
import signal
import threading
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from problems import poisson, random_array, staggered_stokes
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import structural_rank

from krylovqr import gallery
from krylovqr._backends import host_backend
from krylovqr._direct import analyze
from krylovqr._direct.matching import DIAGONAL_BONUS, heaviest_matching

KINDS = [
    ("hermitian", float), ("hermitian", complex), ("symmetric", complex),
    ("nonsymmetric", float), ("nonsymmetric", complex),
]  # fmt: skip


@pytest.fixture
def threads(monkeypatch):
    monkeypatch.setattr("krylovqr._direct.schedule.WORTH_THREADS", 0)
    return lambda count: monkeypatch.setattr(host_backend(), "threads", count)


def frozen(A):
    A = sp.csr_array(A)
    A.sum_duplicates()
    for array in A.data, A.indices, A.indptr:
        array.flags.writeable = False
    return A


def random_matrix(n, density, symmetry, dtype, seed, diagonal=1.0):
    rng = np.random.default_rng(seed)
    A = random_array((n, n), dtype, seed) * (rng.random((n, n)) < density)
    A += np.diag(diagonal * rng.choice([-1, 1], n) * rng.uniform(0.5, 1, n))
    return {"hermitian": A + A.conj().T, "symmetric": A + A.T, "nonsymmetric": A}[symmetry]


def factors(A, symmetry="hermitian", single=False, **options):
    return analyze(frozen(A), symmetry, **options).factor(single)


def solve(M, B):
    X = np.empty_like(B)
    M.prepared(host_backend()).solve(B, X)
    return X


def backward_error(A, X, B):
    return abs(B - A @ X).max() / (abs(A).sum(axis=1).max() * abs(X).max())


@pytest.mark.parametrize("single", [False, True])
@pytest.mark.parametrize(("symmetry", "dtype"), KINDS)
@pytest.mark.parametrize("seed", range(8))
def test_inverts_random_patterns(seed, symmetry, dtype, single, threads):
    threads(1 + seed % 3)
    n, density = [(1, 1), (7, 0.3), (40, 0.02), (60, 0.1), (150, 0.02), (300, 0.01), (290, 0.2),
                  (420, 0.01)][seed]  # fmt: skip
    A = random_matrix(n, density, symmetry, dtype, seed, diagonal=2)
    M, tolerance = factors(A, symmetry, single), 1e-4 if single else 1e-12
    B = random_array((n, [1, 2, 3, 5, 8, 17, 35, 1][seed]), dtype)
    assert backward_error(A, solve(M, B), B) < tolerance
    assert backward_error(A.conj().T, solve(M.adjoint(), B), B) < tolerance
    assert_allclose(M.slogdet(), np.linalg.slogdet(A), atol=1e4 * tolerance)


@pytest.mark.parametrize(("symmetry", "dtype"), KINDS)
@pytest.mark.parametrize("n", [2, 30, 300])
def test_a_zero_diagonal_takes_swaps_and_pairs(n, symmetry, dtype, threads):
    threads(2)
    C = random_matrix(n // 2, 4 / n, "nonsymmetric", dtype, n)
    below = {"hermitian": C.conj().T, "symmetric": C.T, "nonsymmetric": C[::-1]}[symmetry]
    A = np.block([[0 * C, C], [below, 0 * C]])
    M, B = factors(A, symmetry, follow_matching=True), random_array((n, 2), dtype)
    assert not M.perturbed
    assert M.below.any() == (symmetry != "nonsymmetric")
    assert backward_error(A, solve(M, B), B) < 1e-11
    assert backward_error(A.conj().T, solve(M.adjoint(), B), B) < 1e-11
    assert_allclose(M.slogdet(), np.linalg.slogdet(A), atol=1e-8)


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64, np.complex128])
def test_real_factors_take_any_block_in_place(dtype):
    A, B = poisson(9), random_array((81, 3), dtype)
    X = B.copy()
    factors(A).prepared(host_backend()).solve(X, X)
    assert backward_error(A, X, B) < 10 * np.finfo(dtype).eps


@pytest.mark.parametrize("sign", [1, -1])
def test_a_definite_matrix_is_never_permuted_or_perturbed(sign):
    """Hilbert's matrix has pivots far under √ε."""
    A = sp.block_diag([1 / (1 + np.add.outer(np.arange(11), np.arange(11))), poisson(12)])
    symbolic = analyze(frozen(sign * A), "hermitian")
    M = symbolic.factor()
    assert M.is_definite
    assert_array_equal(M.L.order, symbolic.row_order)
    assert not factors(A - sp.eye_array(155) / 2).is_definite


def test_refinement_makes_up_for_the_perturbed_pivots_of_a_saddle_point():
    A = sp.csr_array(staggered_stokes(20))[:-1, :-1]
    M, B = factors(A), random_array((A.shape[0], 1))
    X = solve(M, B)
    assert M.perturbed
    assert backward_error(A, X, B) < 1e-6
    assert backward_error(A, X + solve(M, B - A @ X), B) < 1e-12


def test_one_analysis_serves_other_values_and_fewer_entries():
    A = random_matrix(80, 0.05, "nonsymmetric", float, 0, diagonal=4)
    symbolic, B = analyze(frozen(A), "nonsymmetric"), random_array((80, 1), complex)
    for other in 1j * A * np.arange(1, 81), np.triu(A):
        M = pickle.loads(pickle.dumps(symbolic.for_values(frozen(other)).factor()))
        assert backward_error(other, solve(M, B), B) < 1e-13


@pytest.mark.parametrize("symmetry", ["hermitian", "nonsymmetric"])
def test_a_new_entry_is_taken_only_where_the_fronts_have_a_place(symmetry):
    A, B, taken = poisson(10).toarray(), random_array((100, 1)), 0
    symbolic = analyze(frozen(A), symmetry)
    for i, j in np.random.default_rng(0).integers(100, size=(40, 2)):
        other = A.copy()
        other[i, j] += 0.1
        other[j, i] += 0.1 * (symmetry == "hermitian")
        if later := symbolic.for_values(frozen(other)):
            taken += 1
            assert backward_error(other, solve(later.factor(), B), B) < 1e-14
    assert 2 < taken < 30


def test_threads_change_nothing_in_the_factors_and_solves_repeat(threads):
    A, B = gallery.poisson((17, 17, 17)), random_array((17**3, 1))
    threads(1)
    alone = factors(A)
    threads(3)
    first, second = factors(A), factors(A)
    assert len(first.schedule.roots) > 1
    assert_array_equal(first.diagonal, second.diagonal)
    assert_array_equal(solve(first, B), solve(second, B))
    assert_allclose(solve(first, B), solve(alone, B), atol=1e-13)
    assert backward_error(A, solve(first, B), B) < 1e-15


def test_the_updates_of_many_children_do_not_all_wait(threads):
    threads(2)
    n, dense = 4000, 60
    C = random_array((dense, n))
    A = frozen(sp.block_array([[sp.eye_array(n), C.T], [C, -np.eye(dense)]]))
    symbolic, B = analyze(A, "hermitian"), random_array((n + dense, 1))
    assert symbolic.schedule.stack_entries < 2 * symbolic.entries
    assert backward_error(A, solve(symbolic.factor(), B), B) < 1e-14


@pytest.mark.parametrize("symmetry", ["hermitian", "nonsymmetric"])
@pytest.mark.parametrize("shape", [(100, 100), (16, 16, 16)])
def test_the_peak_memory_is_foreseen(shape, symmetry):
    A = frozen(gallery.poisson(shape))
    tracemalloc.start()
    symbolic = analyze(A, symmetry)
    symbolic.factor()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 0.7 < peak / symbolic.peak_bytes() < 1.05


@pytest.mark.parametrize("count", [1, 2])
def test_ctrl_c_stops_the_kernel_before_its_last_pivot(count, threads, monkeypatch):
    threads(count)
    kernels, pivots = host_backend().kernels, []
    factor_fronts = kernels.factor_fronts

    def interrupted(*arguments):
        pivots.append(arguments[-4])
        pivots[0][:] = 0
        threading.Timer(0.02, signal.raise_signal, [signal.SIGINT]).start()
        factor_fronts(*arguments)

    monkeypatch.setattr(kernels, "factor_fronts", interrupted)
    with pytest.raises(KeyboardInterrupt):
        factors(gallery.poisson((35, 35, 35)).astype(complex), "nonsymmetric")
    assert pivots[0][-1] == 0


@pytest.mark.parametrize("seed", range(20))
def test_the_matching_is_the_heaviest_and_its_scales_bound_the_entries(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(1, 40)
    exponents, stored = rng.integers(-30, 30, (n, n)), rng.random((n, n)) < 0.03 * (1 + seed)
    A = frozen(2.0**exponents * stored)
    columns, row_scales, column_scales, _ = heaviest_matching(A)
    rows = np.flatnonzero(columns >= 0)
    assert len(set(columns[rows])) == len(rows) == structural_rank(A)
    assert stored[rows, columns[rows]].all()
    if len(rows) == n:
        weights = np.where(stored, exponents + DIAGONAL_BONUS * np.eye(n), -1e9)
        best = weights[linear_sum_assignment(weights, maximize=True)].sum()
        assert weights[rows, columns].sum() == best
        scaled = row_scales[:, None] * A.toarray() * column_scales
        assert scaled.max() <= 4
        assert scaled[rows, columns].min() >= 2.0**-DIAGONAL_BONUS
