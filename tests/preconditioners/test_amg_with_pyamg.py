"""Multigrid with PyAMG's options and ready hierarchies."""

import copy

import numpy as np
import pyamg
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal
from preconditioner_tools import (
    applied,
    assert_close,
    diffusion,
)
from problems import random_array

from krylovqr import gallery
from krylovqr.preconditioners import amg


@pytest.mark.parametrize("sweeps", [1, 2])
def test_amg_cycles_through_a_ready_hierarchy_as_pyamg_does(sweeps, device):
    A, X = gallery.poisson((15, 15)), random_array((225, 3))
    solver = pyamg.ruge_stuben_solver(A)
    M = amg(solver, sweeps=sweeps)

    def relaxation(G):
        def relax(A, x, b):
            for _ in range(sweeps):
                x += G @ (b - A @ x)

        return relax

    ours = M._method.levels
    for level in solver.levels[:-1]:
        level.presmoother = level.postsmoother = relaxation(ours.G.csr)
        ours = ours.coarse
    assert len(solver.levels) > 2
    expected = np.column_stack([solver.aspreconditioner() @ x for x in X.T])
    assert_close(applied(M, X, device), expected)


@pytest.mark.parametrize(
    "options",
    [
        {"strength": "evolution", "smooth": "energy"},
        {"strength": [("symmetric", {"theta": 0.1}), None], "smooth": ["jacobi", None]},
        {"aggregate": "lloyd", "strength": None},
        {"improve_candidates": (("gauss_seidel", {"iterations": 2}), None), "max_levels": 2},
        {"aggregate": ("predefined", {"AggOp": sp.csr_array(np.eye(100).repeat(4, axis=0))})},
        {"symmetry": "nonsymmetric", "BH": np.arange(1.0, 401), "max_levels": 2},
    ],
)
def test_options_build_the_hierarchy_that_pyamg_builds(options):
    A, x = gallery.poisson((20, 20)) / 8, random_array(400)
    plain = {"strength": "symmetric", "smooth": None, "improve_candidates": None, "max_coarse": 50}
    options = plain | options
    before = repr(options)
    M = amg(A, **options)
    assert repr(options) == before
    np.random.seed(0)  # noqa: NPY002
    solver = pyamg.smoothed_aggregation_solver(A, **copy.deepcopy(options))
    assert_close(M @ x, amg(solver) @ x, 1e-2)  # PyAMG's random estimates differ by a per cent


@pytest.mark.parametrize("options", [{}, {"smooth": "jacobi", "aggregate": "lloyd"}])
def test_amg_repeats_and_leaves_numpys_random_state(options):
    A, x = diffusion(40, contrast=1), random_array(1600)
    results = []
    for seed in (1, 2):
        np.random.seed(seed)  # noqa: NPY002
        results.append(amg(A, **options) @ x)
        assert np.random.rand() == np.random.RandomState(seed).rand()  # noqa: NPY002
    assert_array_equal(*results)


def test_amg_says_which_options_it_cannot_honour():
    A = diffusion(20)
    with pytest.warns(UserWarning, match="ignores presmoother") as caught:
        amg(A, presmoother="gauss_seidel")
    assert caught[0].filename == __file__
    with pytest.raises(TypeError, match="already built"):
        amg(pyamg.ruge_stuben_solver(A), max_levels=2)
