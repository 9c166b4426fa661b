"""Which plan `solve` and `Solver` choose, and what they do when it fails."""

from types import SimpleNamespace

import hard_systems as systems
import numpy as np
import pytest
import scipy.sparse as sp
from problems import convection_diffusion, poisson, random_array, relative_residuals

from krylovqr import Solver, _factors, gallery, solve
from krylovqr._api.inverses import checked_inverse
from krylovqr._automatic.budget import WorkBudget
from krylovqr._automatic.strategy import best_method
from krylovqr._solvers.forecast import Forecast

pytestmark = pytest.mark.large

ITERATED = {
    "elliptic": (systems.laplacian, "CG with amg"),
    "negative": (lambda: -systems.laplacian(), "CG with amg"),
    "semidefinite": (systems.neumann, "CG with amg"),
    "definite, though shifted": (lambda: systems.shifted(-0.02), "CG with amg"),
    "mass": (lambda: systems.shifted(2), "CG with jacobi"),
    "expander": (systems.random_graph, "CG with"),
    "odd units": (systems.in_odd_units, "CG with amg"),
    "edge elements": (systems.edge_elements, "CG with"),
    "convection": (systems.convection, "GMRES with amg"),
    "saddle": (systems.stokes, "GMRES with schur"),
    "real waves": (lambda: systems.shifted(-0.3), "GMRES with two-grid"),
    "damped waves": (lambda: systems.shifted(-0.3 - 0.03j), "GMRES with two-grid"),
    "eddy currents": (lambda: systems.eddy_currents(8), "COCG with jacobi"),
    "staggered grid": (systems.staggered_eddy_currents, "GMRES with curl-cycle"),
}


def solved_by(A, columns=1, **options):
    B, inverse = A @ random_array((A.shape[0], columns), A.dtype), Solver(A, **options)
    assert (relative_residuals(A, inverse.solve(B), B) <= 1e-8).all()
    return inverse


def first_choice(A):
    """The preconditioner's name, and whether A was ordered to find it."""
    inverse = checked_inverse(A, {}, copy=False)
    return best_method(inverse.A, inverse.options, 1).name, _factors.is_analyzed(inverse.A)


@pytest.mark.parametrize("name", ITERATED)
def test_each_kind_of_matrix_has_an_iteration_that_can_be_named(name, expensive_factors):
    make, plan = ITERATED[name]
    inverse = solved_by(A := make(), columns=2, rtol=1e-8)
    assert inverse.plan.startswith(plan)
    assert inverse.result.history.shape == (inverse.result.iterations + 1, 2)
    if "amg" not in plan:
        method, _, M = inverse.plan.partition(",")[0].split()
        named = solved_by(A, columns=2, rtol=1e-8, method=method.lower(), M=M)
        assert named.plan.startswith(plan)


@pytest.mark.parametrize("name", ITERATED)
@pytest.mark.parametrize("place", ["far", "diagonal"])
def test_a_negligible_change_leaves_the_plan(name, place, expensive_factors):
    A = ITERATED[name][0]()
    n = A.shape[0]
    far = sp.csr_array(([1.0, 1.0], ([n // 2, n // 5], [n // 5, n // 2])), (n, n))
    change = 1e-30 * (far if place == "far" else sp.eye_array(n))
    assert first_choice(A + change) == first_choice(A)


@pytest.mark.parametrize(
    "A",
    [
        convection_diffusion(10),
        gallery.elasticity((60, 60)),
        gallery.poisson((150, 150)) - sp.eye_array(150**2),
        sp.tril(systems.shifted(-3, 40)),
    ],
    ids=["small", "plane elasticity", "plane waves", "triangular"],
)
def test_factors_are_chosen_where_they_are_cheap(A):
    assert first_choice(A)[0] == "lu"


@pytest.mark.parametrize("make", [systems.laplacian, systems.convection])
def test_a_large_solid_is_never_ordered(make):
    assert first_choice(make(45)) == ("amg", False)


def test_an_expander_needs_no_coarse_grid():
    assert first_choice(systems.random_graph()) == ("jacobi", False)


def test_shuffled_rows_are_factored():
    A = poisson(100)[np.random.default_rng(0).permutation(100**2)]
    assert solved_by(A).plan.startswith("GMRES with lu")


def test_a_plan_that_is_too_slow_is_dropped_early(expensive_factors):
    """Most rows are heavily damped, so that Jacobi is tried first. The others need multigrid."""
    damping = sp.diags_array(4.0 * (np.arange(200**2) > 40 * 200))
    A, b = sp.csr_array(gallery.poisson((200, 200)) + damping), random_array(200**2)
    inverse = Solver(A, rtol=1e-8)
    assert "jacobi" in inverse.plan
    assert relative_residuals(A, inverse.solve(b), b) <= 1e-8
    assert "amg" in inverse.plan
    assert inverse.result.iterations < 100  # Jacobi alone takes over 250


def forecast_after(residuals):
    forecast = Forecast(SimpleNamespace(targets=np.array([1e-8]), eps=1e-16, b_norms=np.ones(1)))
    forecast.note(np.asarray(residuals)[:, None])
    return forecast


@pytest.mark.parametrize(
    ("residuals", "is_dropped"),
    [
        (np.logspace(0, -8.1, 60), False),
        (np.logspace(0, -4, 60), False),  # half way, and nearer the end than the other plan
        (np.ones(20), False),
        (np.ones(30), True),
        (np.logspace(0, -6, 120), True),  # always nearly there, but over the other plan's work
        ([*np.logspace(0, -8.1, 60), *np.ones(200)], True),  # its estimates converged in vain
    ],
)
def test_an_iteration_gets_a_share_of_the_next_plans_work(residuals, is_dropped):
    budget = WorkBudget(20, 1, 0, next_work=lambda bound: 100, is_hopeless=lambda: False)
    assert budget.is_exceeded(forecast_after(residuals)) == is_dropped


@pytest.mark.parametrize("shift", [-0.3, -0.3 - 0.03j])
def test_waves_too_short_for_a_coarse_grid_have_another_plan(monkeypatch, shift):
    monkeypatch.setattr("krylovqr._multigrid.waves.MOST_FLOPS", 0)
    monkeypatch.setattr("krylovqr._factors.symbolic.memory_size", lambda: 1e4)
    assert "two-grid" not in solved_by(systems.shifted(shift), rtol=1e-8).plan


def test_a_factorization_that_would_not_fit_is_never_started(monkeypatch):
    monkeypatch.setattr("krylovqr._factors.symbolic.memory_size", lambda: 1e4)
    monkeypatch.setattr("krylovqr._factors.factor", lambda *_: pytest.fail("it was started"))
    A, b = poisson(40), np.ones(1600)
    assert relative_residuals(A, solve(A, b), b) <= 1e-8


def test_a_solver_moves_to_factors_once_they_would_have_paid():
    A, plans = systems.laplacian(32), []
    inverse = Solver(A, rtol=1e-8)
    while len(plans) < 100 and "lu" not in inverse.plan:
        b = random_array(A.shape[0], seed=len(plans))
        assert relative_residuals(A, inverse.solve(b), b) <= 1e-8
        plans.append(inverse.plan)
    assert "amg" in plans[0]
    assert "lu" in plans[-1]


def test_an_update_reuses_the_analysis(monkeypatch):
    A = sp.csr_array(gallery.elasticity((40, 40)))
    inverse, b = Solver(A), random_array(A.shape[0])
    monkeypatch.setattr("krylovqr._factors.symbolic.analyze", lambda *_: pytest.fail("ordered"))
    for shift in 0.1, 0.2:
        inverse.update(later := A + shift * sp.eye_array(A.shape[0]))
        assert relative_residuals(later, inverse.solve(b), b) <= 1e-8
        assert inverse.result.iterations == 1
