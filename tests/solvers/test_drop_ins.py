"""`gmres` and `cg` behave as SciPy's do."""

import inspect
import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse.linalg as sla
from problems import convection_diffusion, inverse_diagonal, poisson, random_array

import krylovqr

pytestmark = pytest.mark.host

SCIPYS_TESTS = """
import sys, pytest, krylovqr
import scipy.sparse.linalg as public, scipy.sparse.linalg._isolve as package
from scipy._lib import _array_api
table = getattr(_array_api, "xp_capabilities_table", {})  # where the tests look each solver up
for name in "gmres", "cg":
    table[getattr(krylovqr, name)] = table.get(getattr(public, name))
for module in (public, package, package.iterative):
    module.gmres, module.cg = krylovqr.gmres, krylovqr.cg
from scipy.sparse.linalg._isolve.tests import test_iterative as tests
assert tests.gmres is krylovqr.gmres and tests.cg is krylovqr.cg
others = " or ".join(["bicg", "cgs", "qmr", "minres", "lgmres", "gcrotmk"])
sys.exit(pytest.main([tests.__file__, "-q", "-p", "no:cacheprovider", "-k", f"not ({others})"]))
"""


def test_scipys_own_tests_pass(tmp_path):
    run = subprocess.run(
        [sys.executable, "-c", SCIPYS_TESTS], cwd=tmp_path, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stdout[-5000:] + run.stderr


@pytest.mark.parametrize("name", ["gmres", "cg"])
def test_signatures(name):
    ours, theirs = (inspect.signature(getattr(m, name)).parameters for m in (krylovqr, sla))
    assert [(p.name, p.kind, p.default) for p in ours.values()] == [
        (p.name, p.kind, p.default) for p in theirs.values()
    ]


def trace(solver, *arguments, **options):
    seen = []
    x, info = solver(*arguments, callback=lambda value: seen.append(np.copy(value)), **options)
    return np.array(seen), x, info


@pytest.mark.parametrize("x0", [None, "Mb"])
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("gmres", {"callback_type": "pr_norm", "maxiter": 3, "restart": 7}),
        ("gmres", {"callback_type": "legacy", "maxiter": 25}),
        ("gmres", {"callback_type": "x", "maxiter": 2}),
        ("cg", {"maxiter": 15}),
    ],
)
def test_callbacks_and_maxiter_mean_the_same(name, options, x0):
    A = poisson(30) if name == "cg" else convection_diffusion(30)
    b, M = random_array((900, 1)), inverse_diagonal(A).multiply(np.linspace(1, 3, 900))
    ours, theirs = (trace(getattr(m, name), A, b, x0, M=M, **options) for m in (krylovqr, sla))
    for mine, expected in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(mine, expected, rtol=1e-7, atol=1e-9, strict=True)


@pytest.mark.parametrize("drop_in", [krylovqr.gmres, krylovqr.cg])
def test_several_columns_are_sent_to_the_block_solvers(drop_in):
    assert type(drop_in(np.eye(3), np.ones(3))) is tuple
    with pytest.raises(ValueError, match="block_gmres and block_cg take several"):
        drop_in(np.eye(3), np.ones((3, 2)))


def test_gmres_does_not_end_on_a_stall():
    shift = np.roll(np.eye(60), 1, axis=0)
    cycles, _, info = trace(krylovqr.gmres, shift, np.eye(60)[0], maxiter=25, callback_type="x")
    assert len(cycles) == info == 25
