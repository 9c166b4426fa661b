"""No public call changes its arguments, and no result depends on how they are stored."""

import functools
import pickle
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from problems import random_array, relative_residuals, staggered_stokes
from storage import FORMATS, contents, laid_out, stored

import krylovqr
from krylovqr import io, preconditioners

pytestmark = pytest.mark.host
#: The types that may hold the entries, by the precision that they stand for.
DTYPES = {"d": ["f8", "i1", "i4", "i8"], "f": ["f4"], "D": ["c16"], "F": ["c8"]}


def stencil(shape, lower=-2, middle=4, upper=-2, shift=0):
    line = functools.partial(
        sp.diags_array, [lower, middle, upper], offsets=[-1, 0, 1], dtype=float
    )
    A = functools.reduce(sp.kronsum, (line(shape=(m, m)) for m in shape))
    return sp.csr_array(A + shift * sp.eye_array(A.shape[0]))


DEFINITE, CONVECTIVE = stencil((24, 25)), stencil((24, 25), lower=-3, upper=-1)


def applied(build):
    return lambda A, B: build(A) @ B


def named(solve):
    def call(A, B):
        with warnings.catch_warnings(action="ignore", category=krylovqr.ConvergenceWarning):
            return solve(A, B, B, maxiter=8).x

    return call


def with_solver(A, B):
    inverse = pickle.loads(pickle.dumps(krylovqr.Solver(A, M="amg")))
    first = inverse.solve(B)
    inverse.update(A)
    return np.stack([first, inverse.T @ B])


def through_a_file(suffix):
    def call(A, B):
        with tempfile.TemporaryDirectory() as folder:
            io.write(path := Path(folder, f"A{suffix}"), A)
            return io.read_matrix(path).toarray().astype(complex)

    return call


CALLS = {
    "solve": (CONVECTIVE, krylovqr.solve),
    "solve with amg": (DEFINITE, lambda A, B: krylovqr.solve(A, B, B, M="amg", near_null=B.real)),
    "solve of a sparse B": (stencil((4, 5)), lambda A, B: krylovqr.solve(A, A)),
    "Solver": (CONVECTIVE, with_solver),
    "block_cg": (DEFINITE, named(krylovqr.block_cg)),
    "block_minres": (DEFINITE, named(krylovqr.block_minres)),
    "block_gmres": (CONVECTIVE, named(krylovqr.block_gmres)),
    "sstep_gmres": (CONVECTIVE, named(krylovqr.sstep_gmres)),
    "cg": (DEFINITE, lambda A, B: krylovqr.cg(A, B[:, 0], B[:, 1], maxiter=8)[0]),
    "gmres": (DEFINITE, lambda A, B: krylovqr.gmres(A, B[:, 0], "Mb", M=A, maxiter=1)[0]),
    "qr": (stencil((4, 5)), lambda A, B: np.hstack([krylovqr.qr(V)[0] for V in (A, B)])),
    "lstsq": (stencil((4, 5)), krylovqr.lstsq),
    "block_eigsh": (DEFINITE, lambda A, B: krylovqr.block_eigsh(A, 2, X0=B, rtol=0.01)[1]),
    "jacobi": (CONVECTIVE, applied(preconditioners.jacobi)),
    "chebyshev": (DEFINITE, applied(preconditioners.chebyshev)),
    "amg": (DEFINITE, applied(preconditioners.amg)),
    "ilu": (CONVECTIVE, applied(preconditioners.ilu)),
    "lu": (CONVECTIVE, applied(preconditioners.lu)),
    "schur": (staggered_stokes()[:-1, :-1], applied(preconditioners.schur)),
    "write .mtx": (stencil((4, 5)), through_a_file(".mtx")),
    "write .npz": (stencil((4, 5)), through_a_file(".npz")),
}


def check(call, A, precision, formats, rng):
    """Returns B, and the result that all storages gave, to the bit."""
    B = random_array((A.shape[0], 2), precision)
    expected = call(sp.csr_array(A.astype(precision)), B.copy())
    for format in formats:
        arguments = stored(A, format, rng.choice(DTYPES[precision]), rng), laid_out(B, rng)
        before = contents(arguments)
        found = call(*arguments)
        assert contents(arguments) == before, f"it changed a {format} matrix, or B"
        np.testing.assert_array_equal(found, expected, err_msg=format, strict=True)
    return B, expected


@pytest.mark.parametrize("name", CALLS)
def test_a_call_spares_its_arguments_and_ignores_their_storage(name):
    rng, (A, call) = np.random.default_rng(list(name.encode())), CALLS[name]
    check(call, A, "d", ["csr", "coo", rng.choice(FORMATS)], rng)
    check(call, A, "f", ["csr", "csc"], rng)
    check(call, A, rng.choice(["D", "F"]), [rng.choice(FORMATS)], rng)


@pytest.mark.parametrize(
    "A",
    [stencil((24, 24, 24)), stencil((18, 18, 18), shift=-1), stencil((90, 90), 20, 0, -20, 1)],
    ids=["definite", "indefinite", "skew"],
)
def test_so_does_solve_where_it_iterates_or_falls_back(A):
    B, X = check(krylovqr.solve, A, "d", ["csr"], np.random.default_rng(A.nnz))
    assert (relative_residuals(A, X, B) <= 1e-8).all()


@pytest.mark.parametrize("format", ["csr", "csc", "coo"])
@pytest.mark.parametrize(("dtype", "entry"), [("i1", 100), ("u1", 200), ("?", 1)])
def test_duplicates_add_up_beyond_their_type(format, dtype, entry):
    """As in SciPy's product of the matrix with a vector of floats."""
    places = ([0, 0], [0, 0]) if format == "coo" else ([0, 0], [0, 2])
    data = np.full(2, entry, dtype)
    A = getattr(sp, f"{format}_array")((data, places) if format == "coo" else (data, *places))
    np.testing.assert_allclose(krylovqr.solve(A, np.ones(1)), 0.5 / entry)


@pytest.mark.parametrize("format", ["csr", "csc", "coo", "dense"])
def test_the_other_byte_order(format):
    """Files from other machines have it."""
    A, b = stencil((4, 5)), random_array(20)
    swapped = A.toarray().astype(">f8") if format == "dense" else A.asformat(format, copy=True)
    if format != "dense":
        swapped.data = swapped.data.astype(">f8")
    assert relative_residuals(A, krylovqr.solve(swapped, b.astype(">f8")), b) < 1e-12


def test_a_rectangular_matrix_is_sent_to_lstsq():
    with pytest.raises(ValueError, match=r"A must be square.*krylovqr\.lstsq"):
        krylovqr.solve(DEFINITE[:, 1:], np.ones(600))
