"""The symbolic and the numeric stage, as `solve` calls them, against dense LAPACK."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from factor_problems import indefinite, steps, with_shuffled_rows
from numpy.testing import assert_allclose
from problems import convection_diffusion, exposed, neumann, poisson, random_array, staggered_stokes
from scipy.sparse.linalg import spilu, splu

from krylovqr import gallery
from krylovqr._api.operators import checked_square
from krylovqr._factors import (
    SingularMatrixError,
    analysis,
    factor,
    is_analyzed,
    reuse_analysis,
    slogdet,
    superlu,
)
from krylovqr.preconditioners import ilu, lu

pytestmark = pytest.mark.host


def matrix(A):
    return checked_square(sp.csr_array(A), "A")


def factored(A, *arguments, **keywords):
    return exposed(lambda A: factor(A, *arguments, **keywords))(sp.csr_array(A))


def saddle_point(size=8):
    return sp.csr_array(staggered_stokes(size))[:-1, :-1]


def random_system(seed):
    """Of each symmetry, with any share of zeros on the diagonal. Some are singular."""
    rng, dtype = np.random.default_rng(seed), [float, complex][seed % 2]
    n = rng.choice([2, 5, 20, 60])
    A = random_array((n, n), dtype, seed) * (rng.random((n, n)) < 4 / n)
    A += np.diag(rng.standard_normal(n) * (rng.random(n) < rng.random()))
    nearly_symmetric = (A + A.T) * (1 + 1e-9 * rng.random((n, n)))
    return [A, A + A.T, A + A.conj().T, (A + A.T) * rng.random((n, n)), nearly_symmetric][seed % 5]


@pytest.mark.parametrize("seed", range(40))
def test_lu_and_the_determinant_are_as_accurate_as_lapacks(seed):
    A = random_system(seed)
    if np.linalg.matrix_rank(A) < len(A):
        with pytest.raises(SingularMatrixError):
            lu(A)
        return
    M, x, tolerance = lu(A), random_array(len(A)), 1e-13 * np.linalg.cond(A)
    assert_allclose(M @ (A @ x), x, atol=tolerance)
    assert_allclose(M.T @ (A.T @ x), x, atol=tolerance)
    assert_allclose(slogdet(matrix(A)), np.linalg.slogdet(A), atol=100 * tolerance)


def test_the_determinant_is_never_that_of_perturbed_or_single_factors():
    for A, single in (saddle_point(12), False), (poisson(12) / 3, True):
        known = factor(M := matrix(A), single=single)
        assert (known.is_perturbed, known.is_single) == (not single, single)
        assert_allclose(slogdet(M, known), np.linalg.slogdet(A.toarray()), rtol=1e-13)


@pytest.mark.parametrize("A", [np.ones((3, 3)), np.diag([1.0, 0])])
def test_a_singular_matrix_has_numpys_determinant(A):
    assert slogdet(matrix(A)) == (0, -np.inf)


@pytest.mark.parametrize("pivoting", ["static", "matched", "partial"])
def test_each_way_of_pivoting_leaves_gmres_few_steps(pivoting):
    for A in saddle_point(), with_shuffled_rows(convection_diffusion(8)):
        assert steps(A, factored(A, pivoting)) <= (3 if pivoting == "static" else 1)


def test_single_precision_is_refined_and_pays_only_where_flops_dominate():
    A = poisson(20)
    assert 1 < steps(A, factored(A, single=True)) <= 3
    assert not analysis(matrix(A)).single_pays
    assert analysis(
        matrix(sp.eye_array(1100) + sp.random_array((1100, 1100), density=0.1, rng=0))
    ).single_pays


def test_the_pivots_tell_whether_a_matrix_is_definite():
    for A in poisson(9), -poisson(9), sp.eye_array(4):
        assert factor(matrix(A)).is_definite
    for A in indefinite(9), convection_diffusion(9), sp.diags_array([1.0, -1]):
        assert not factor(matrix(A)).is_definite


def test_a_consistent_singular_system_needs_no_shift():
    for A in neumann(), neumann() / 3, sp.csr_array(np.ones((3, 3))):
        assert steps(A, factored(A)) <= 2


@pytest.mark.parametrize("order", ["lower", "upper", "shuffled"])
def test_a_triangular_matrix_is_its_own_factor(order):
    L = sp.csr_array(sp.tril(convection_diffusion(7, complex)))
    shuffled = np.random.default_rng(0).permutation(49)
    A = {"lower": L, "upper": L.T, "shuffled": L[shuffled][:, shuffled]}[order]
    assert (analysis(matrix(A)).flops, analysis(matrix(A)).entries) == (0, A.nnz)
    assert_allclose(factored(A) @ np.eye(49), np.linalg.inv(A.toarray()), atol=1e-14)
    assert_allclose(slogdet(matrix(A)), np.linalg.slogdet(A.toarray()))


def test_rows_that_are_listed_in_another_order_add_no_fill():
    A = sp.csr_array(convection_diffusion(30))
    for B in A[np.roll(np.arange(900), 1)], with_shuffled_rows(A):
        assert analysis(matrix(B)).entries < 1.2 * analysis(matrix(A)).entries


def test_the_cost_of_a_dense_matrix_is_known():
    A, n = random_array((90, 90)), 90
    columns = n * (n + 1) * (2 * n + 1) / 6  # Σ height²
    assert analysis(matrix(A + A.T)).flops == pytest.approx(columns)
    assert analysis(matrix(1j * A)).flops == pytest.approx(8 * columns)


def test_an_analysis_is_handed_on_only_to_a_matrix_that_it_serves():
    A = sp.csr_array(convection_diffusion(8))
    first, fewer, more = matrix(A), A.tolil(), A.tolil()
    fewer[3, 4], more[0, 63] = 0, 1
    assert not reuse_analysis(matrix(A), first)
    fronts = analysis(first).stage.fronts
    for later, serves in (1e9 * A, True), (fewer, True), (more, False), (poisson(8), False):
        M = matrix(later)
        assert reuse_analysis(M, first) == is_analyzed(M) == serves
        assert (analysis(M).stage.fronts is fronts) == serves
        assert steps(M.csr, exposed(lambda _, M=M: factor(M))(M.csr)) == 1


@pytest.mark.parametrize("symmetric", [True, False])
def test_entries_that_come_and_go_are_soon_all_known(symmetric):
    rng, earlier, hits = np.random.default_rng(0), matrix(np.eye(2)), []
    ties = sp.random_array((144, 144), density=0.002, rng=rng, format="coo")
    for _ in range(12):
        T = sp.coo_array((ties.data * (rng.random(ties.nnz) < 0.7), ties.coords), ties.shape)
        M = matrix(poisson(12) + (T + T.T if symmetric else T) / 100)
        hits.append(reuse_analysis(M, earlier))
        assert steps(M.csr, exposed(lambda _, M=M: factor(M))(M.csr)) == 1
        earlier = M
    assert not any(hits[:2])
    assert all(hits[-5:])


def test_superlu_serves_an_install_without_kernels(monkeypatch):
    grids = [gallery.poisson(shape) for shape in [(3000,), (70, 70), (14, 14, 14)]]
    exact = [analysis(matrix(A)).solve_entries for A in grids]
    for module in "symbolic", "ordering":
        monkeypatch.setattr(f"krylovqr._factors.{module}.numeric_kernels", lambda: None)
    monkeypatch.setattr("krylovqr._factors.symbolic.analyze", None)
    for A, entries in zip(grids, exact, strict=True):
        assert 1 / 8 < analysis(matrix(A)).solve_entries / entries < 3
    A = saddle_point()
    assert steps(A, lu(A)) == steps(A, factored(A)) == 1
    assert steps(A, ilu(A)) <= 5
    for shift, is_definite in (0, True), (1, False), (9, True):
        A = gallery.poisson((8, 8)) - shift * sp.eye_array(64)
        assert factor(matrix(A)).is_definite == is_definite
        assert steps(A, factored(A)) == 1


@pytest.mark.parametrize(
    ("rows", "entries", "dtype", "is_complete", "limit"),
    [
        (10**6, 72 * 10**6, float, True, "entries.*71.6"),
        (12 * 10**6, 12 * 10**6, float, False, "rows.*11.9"),
        (7 * 10**6, 7 * 10**6, complex, False, "rows.*6.4"),
    ],
)
def test_says_where_superlu_would_overflow(rows, entries, dtype, is_complete, limit):
    A = SimpleNamespace(shape=(rows, rows), nnz=entries, dtype=np.dtype(dtype))
    with pytest.raises(MemoryError, match=f"{limit} million"):
        superlu._factored(splu if is_complete else spilu, A, {})
