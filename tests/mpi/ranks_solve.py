"""`solve` and `Solver` on rows that are spread over ranks."""

import numpy as np
import pytest
import scipy.sparse as sp
from automatic.ill_conditioned import drawn, error, generator, islands, reference
from mpi4py import MPI
from problems import (
    convection_diffusion,
    neumann,
    random_array,
    relative_residuals,
    staggered_stokes,
)

from krylovqr import ConvergenceError, Solver, block_minres, gallery, solve
from krylovqr.distributed import gather, scatter, scatter_matrix

COMM = MPI.COMM_WORLD
CUBE = sp.csr_array(gallery.poisson((20, 20, 20)))


def whole(X):
    return COMM.bcast(gather(X, COMM))


@pytest.mark.parametrize(
    ("A", "plan"),
    [
        (convection_diffusion(8), "GMRES with lu"),
        (CUBE, "CG with amg"),
        (-CUBE, "CG with amg"),
        (CUBE + 2 * sp.eye_array(8000), "CG with jacobi"),
        (CUBE - (0.3 + 0.03j) * sp.eye_array(8000), "GMRES"),
        (staggered_stokes(60), "GMRES"),
    ],
)
def test_all_ranks_follow_one_plan_to_the_answer(A, plan, request):
    if "lu" not in plan:
        request.getfixturevalue("expensive_factors")
    B = A @ random_array((A.shape[0], 2))
    inverse = Solver(scatter_matrix(A, COMM))
    X = whole(inverse.solve(scatter(B, COMM)))
    assert (relative_residuals(A, X, B) <= 1e-8).all()
    assert inverse.plan.startswith(plan)
    assert len(set(COMM.allgather(inverse.plan))) == 1


@pytest.mark.parametrize("M", ["auto", "amg"])
def test_transposes_updates_and_recycling_with_an_empty_rank(M):
    A, b = convection_diffusion(12), random_array(144)
    shares = [0] * (COMM.size - 1) + [144]
    inverse, mine = (
        Solver(scatter_matrix(A, COMM, shares=shares), M=M),
        scatter(b, COMM, shares=shares),
    )
    assert relative_residuals(A.T, whole(inverse.T @ mine), b) <= 1e-8
    inverse.solve(mine)
    inverse.update(scatter_matrix(2 * A, COMM, shares=shares))
    assert relative_residuals(2 * A, whole(inverse.solve(mine)), b) <= 1e-8
    assert inverse.result.iterations <= 2


def test_a_singular_system_is_solved_or_called_inconsistent_on_all_ranks():
    A = neumann(10)
    b, spread = A @ random_array(A.shape[0]), scatter_matrix(A, COMM)
    with pytest.raises(ConvergenceError, match="inconsistent"):
        solve(spread, scatter(b + 1, COMM))
    assert relative_residuals(A, whole(solve(spread, scatter(b, COMM))), b) <= 1e-8


def test_penalty_rows_on_one_rank_do_not_hide_the_others():
    x = np.linspace(1, 2, 100)
    A = gallery.poisson((10, 10)) + sp.diags_array(1e30 * (np.arange(100) < 10))
    found = solve(scatter_matrix(A, COMM), scatter(A @ x, COMM), M="jacobi")
    np.testing.assert_allclose(whole(found), x, atol=1e-6)


def test_an_island_on_one_rank_gets_its_level():
    A, b = drawn(islands, 4, (12, 12))
    found = solve(scatter_matrix(A, COMM), scatter(b, COMM), M="jacobi")
    assert error(whole(found), reference(A, b)[0]) < 1e-5


@pytest.mark.parametrize("M", ["lu", "jacobi"])
def test_all_ranks_find_a_null_vector_that_is_not_constant(M):
    A = sp.csr_array(sp.diags_array(np.linspace(1, 2, 36)) @ generator((6, 6)))
    with pytest.raises(ConvergenceError, match="36 of its rows"):
        solve(scatter_matrix(A, COMM), scatter(np.ones(36), COMM), M=M)


def test_minres_solves_an_indefinite_system():
    A, B = gallery.poisson((10, 10)) - 0.5 * sp.eye_array(100), random_array((100, 3))
    X, info = block_minres(scatter_matrix(A, COMM), scatter(B, COMM), rtol=1e-8)
    assert info == 0
    assert (relative_residuals(A, whole(X), B) <= 1e-8).all()


def test_bad_input_on_one_rank_is_raised_on_all():
    A = scatter_matrix(convection_diffusion(8), COMM)
    b = scatter(np.ones(64), COMM)
    with pytest.raises(ValueError, match="B must have shape"):
        solve(A, b[1:] if COMM.rank == 0 else b)
    with pytest.raises(ValueError, match="rtol"):
        solve(A, b, rtol=-1 if COMM.rank == 0 else 1e-8)
