"""Indices that are out of range get an error, where SciPy's routines and ours would crash."""

import numpy as np
import pytest
from problems import poisson

import krylovqr
from krylovqr import io, preconditioners

pytestmark = pytest.mark.host
A, N = poisson(6), 36


def corrupt(format, index):
    bad = A.tobsr((2, 2)) if format == "bsr" else A.asformat(format, copy=True)
    if format == "lil":
        bad.rows[7][1] = index
    elif format == "coo":
        bad.col[7] = index
    else:
        bad.indices[7] = index
    return bad


CALLS = {
    "A": lambda bad, _: krylovqr.solve(bad, np.ones(N)),
    "B": lambda bad, _: krylovqr.solve(A, bad),
    "x0": lambda bad, _: krylovqr.block_cg(A, np.eye(N), bad),
    "M": lambda bad, _: krylovqr.gmres(A, np.ones(N), M=bad),
    "V": lambda bad, _: krylovqr.qr(bad),
    "X": lambda bad, folder: io.write(folder / "X.npy", bad),
    "A of update": lambda bad, _: krylovqr.Solver(A).update(bad),
    "A of lu": lambda bad, _: preconditioners.lu(bad),
    "A of amg": lambda bad, _: preconditioners.amg(bad),
    "B of amg": lambda bad, _: preconditioners.amg(A, bad),
}


@pytest.mark.parametrize("format", ["csr", "csc", "coo", "bsr", "lil"])
@pytest.mark.parametrize("argument", CALLS)
def test_an_index_out_of_range(argument, format, tmp_path):
    for index in -1, N // 2 if format == "bsr" else N, 10**9:
        with pytest.raises(ValueError, match=f"^{argument.split()[0]} is corrupt"):
            CALLS[argument](corrupt(format, index), tmp_path)


@pytest.mark.parametrize(
    ("format", "part", "spoil"),
    [
        ("csr", "indptr", lambda starts: starts[:-1]),
        ("csr", "indptr", lambda starts: starts[::-1]),
        ("csr", "indptr", lambda starts: starts + 1),
        ("csc", "indptr", lambda starts: 2 * starts),
        ("csr", "indices", lambda indices: indices[:-1]),
        ("csr", "indices", lambda indices: indices.astype(float)),
        ("csr", "indices", lambda indices: indices.astype("i8") + 2**32),  # in range if narrowed
        ("csr", "data", lambda data: data[:-1]),
        ("bsr", "data", lambda data: data[:, :0]),
        ("coo", "data", lambda data: data[:-1]),
        ("dia", "offsets", lambda offsets: offsets[:-1]),
        ("dia", "offsets", lambda offsets: offsets.astype("i8") + 2**32),
        ("lil", "rows", lambda rows: rows[::-1][np.r_[1:N, 0]]),
    ],
)
def test_parts_that_do_not_fit(format, part, spoil):
    bad = A.asformat(format, copy=True)
    setattr(bad, part, spoil(getattr(bad, part)))
    with pytest.raises(ValueError, match="A is corrupt"):
        krylovqr.solve(bad, np.ones(N))
