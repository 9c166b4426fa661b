"""`lu`, `schur` and the two-grid cycle on several ranks, against one process."""

import functools

import numpy as np
import pytest
import scipy.sparse as sp
from mpi_tools import LAYOUTS, is_last, spread, whole, world
from numpy.linalg import LinAlgError
from numpy.testing import assert_allclose
from problems import (
    convection_diffusion,
    exposed,
    neumann,
    random_array,
    relative_residuals,
    staggered_stokes,
)

import krylovqr
from krylovqr import gallery
from krylovqr._api.operators import checked_square
from krylovqr._factors import analysis, factor, reuse_analysis, shifted_lu, slogdet
from krylovqr._multigrid.waves import two_grid
from krylovqr.preconditioners import lu, schur


def steps(S, layout, build, solver=krylovqr.block_gmres):
    """On the ranks, and on one process."""
    A, B = spread(S, layout), S @ random_array((S.shape[0], 2))
    result = solver(A, B[A.rows], M=build(A), rtol=1e-8)
    assert (relative_residuals(S, whole(result.x), B) <= 1e-8).all()
    return result.iterations, solver(S, B, M=build(S), rtol=1e-8).iterations


@pytest.mark.parametrize("layout", LAYOUTS)
def test_lu_is_the_inverse_of_the_whole_matrix(layout):
    S, X = convection_diffusion(7, complex), random_array((49, 2), complex)
    A = spread(S, layout)
    M = lu(A)
    assert_allclose(whole(M @ (S @ X)[A.rows]), X)
    assert_allclose(whole(M.H @ (S.conj().T @ X)[A.rows]), X)


@pytest.mark.parametrize("pivoting", ["static", "matched", "partial"])
def test_all_ranks_see_the_stages_of_the_whole_matrix(pivoting):
    S = sp.csr_array(staggered_stokes(12))[:-1, :-1]
    first, A, alone = (checked_square(M, "A") for M in (spread(2 * S), spread(S), S))
    assert analysis(first).flops == analysis(alone).flops
    assert reuse_analysis(A, first)
    known = factor(A, pivoting)
    assert known.is_perturbed == factor(alone, pivoting).is_perturbed
    assert_allclose(slogdet(A, known), np.linalg.slogdet(S.toarray()))


def test_a_singular_matrix_is_refused_on_all_ranks_and_shifted():
    with pytest.raises(LinAlgError, match="singular"):
        lu(spread(neumann()))
    assert steps(neumann(), "even", exposed(shifted_lu))[0] <= 3


@pytest.mark.parametrize(("memory", "cause"), [(10**3, "gathers A on rank 0"), (10**5, "factors")])
def test_lu_says_on_all_ranks_that_it_does_not_fit_on_the_first(memory, cause, monkeypatch):
    if world().rank == 0:
        for module in "spread", "symbolic":
            monkeypatch.setattr(f"krylovqr._factors.{module}.memory_size", lambda: memory)
    with pytest.raises(MemoryError, match=cause):
        lu(spread(convection_diffusion(25)))


@pytest.mark.parametrize("layout", LAYOUTS)
def test_schur_takes_about_as_many_steps_as_on_one_process(layout):
    S = staggered_stokes(20)  # the last ranks have only pressures, and the first none
    if layout == "even":
        order = np.argsort(np.r_[np.arange(380) / 380, np.arange(380) / 380, np.arange(400) / 400])
        S = S[order][:, order]
    many, one = steps(S, layout, schur)
    assert many <= 1.3 * one + 2


def test_schur_with_exact_blocks_is_the_same_map():
    S, X = sp.csr_array(staggered_stokes(5, complex)[:-1, :-1]), random_array((64, 2))
    A, exact = spread(S), {"first_inverse": lu, "schur_inverse": lu}
    M, expected = schur(A, **exact), schur(S, **exact)
    assert_allclose(whole(M @ X[A.rows]), expected @ X, atol=1e-10)
    assert_allclose(whole(M.H @ X[A.rows]), expected.H @ X, atol=1e-10)


def test_schur_serves_minres():
    definite = functools.partial(schur, triangular=False)
    many, one = steps(staggered_stokes(8), "even", definite, krylovqr.block_minres)
    assert many <= 1.3 * one + 2


def test_one_ranks_bad_argument_is_raised_on_all():
    A = spread(staggered_stokes(4))
    with pytest.raises(ValueError, match="outside"):
        schur(A, [99] if is_last() else None)
    if world().size > 1:
        with pytest.raises(ValueError, match="disagree"):
            schur(A, triangular=is_last())


def test_the_two_grid_cycle_spans_the_ranks():
    many, one = steps(gallery.helmholtz((12, 12, 12), 12), "empty", exposed(two_grid))
    assert many <= 1.3 * one + 2
