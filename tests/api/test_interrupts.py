"""Ctrl-C at any moment leaves a Solver usable, and the process's settings as they were."""

import itertools
import sys

import numpy as np
import pytest
from problems import convection_diffusion, poisson, random_array, relative_residuals
from threadpoolctl import threadpool_limits

import krylovqr
from krylovqr._backends.threads import blas_libraries

# An interrupt inside a finalizer is printed and dropped, as Python does with a real one.
pytestmark = [
    pytest.mark.host,
    pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning"),
]
TRIALS = 12


def interrupted(call, at=-1):
    """Returns the file of each moment that the call reached.

    Python looks for signals when a function starts, and when one that is written in C returns.
    """
    moments = []

    def watch(frame, event, _):
        if event in ("call", "c_return"):
            moments.append(frame.f_code.co_filename)
            if len(moments) == at + 1:
                raise KeyboardInterrupt

    try:
        sys.setprofile(watch)
        call()
    except KeyboardInterrupt:
        pass
    finally:
        sys.setprofile(None)
    return moments


def settings():
    return [library.get_num_threads() for library in blas_libraries()], np.geterr()


@pytest.mark.parametrize(
    ("A", "M"), [(poisson(24), "amg"), (convection_diffusion(24), "auto")], ids=["amg", "auto"]
)
@pytest.mark.parametrize("action", ["solve", "transpose", "update"])
def test_a_solver_survives(A, M, action):
    first, second, third = 1 + 0.01 * random_array((3, A.shape[0]))

    def prepared():
        inverse = krylovqr.Solver(A, M=M)
        inverse.solve(first)
        calls = {
            "solve": lambda: inverse.solve(second),
            "transpose": lambda: inverse.T @ second,
            "update": lambda: inverse.update(2 * A),
        }
        return inverse, calls[action]

    moments = len(interrupted(prepared()[1]))
    for at in np.random.default_rng(0).integers(moments, size=TRIALS):
        inverse, call = prepared()
        interrupted(call, at)
        x, y = inverse.solve(third), inverse.T @ third
        is_updated = action == "update" and relative_residuals(A, x, third) > 0.1
        held = 2 * A if is_updated else A
        assert relative_residuals(held, x, third) <= 1e-8, at
        assert relative_residuals(held.T, y, third) <= 1e-8, at


@pytest.mark.parametrize("caller", ["block_cg", "Solver"])
def test_the_threads_of_blas_and_the_handling_of_errors_are_restored(caller):
    """At every moment of the code that changes them. Each dense product changes them too."""
    A, b = np.diag([2.0, 2.0]), np.ones(2)
    inverse = krylovqr.Solver(A, M=None, method="cg", recycle=False)
    call = {"block_cg": lambda: krylovqr.block_cg(A, b), "Solver": lambda: inverse @ b}[caller]
    with threadpool_limits(2, user_api="blas"):
        before, _ = settings(), call()
        is_delicate = [
            file.endswith(("threads.py", "_ufunc_config.py")) for file in interrupted(call)
        ]
        assert any(is_delicate)
        for at in itertools.compress(itertools.count(), is_delicate):
            interrupted(call, at)
            assert settings() == before, at
