"""Output reads back exactly, and a failure leaves the old file alone."""

import errno
import os

import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from numpy.testing import assert_array_equal
from scipy import sparse

from krylovqr.io import read_matrix, read_rhs, write
from krylovqr.io._write import check_output

SUFFIXES = [".mtx", ".npy", ".npz", ".csv", ".tsv", ".txt", ".mtx.gz", ".csv.bz2", ".dat.xz"]


@pytest.mark.parametrize("suffix", SUFFIXES)
@settings(max_examples=30)
@given(
    X=arrays(
        st.sampled_from(["f4", "f8", "c8", "c16", "i4"]),
        array_shapes(max_dims=2, max_side=3),
        elements={"allow_nan": False, "allow_infinity": False},
    )
)
def test_every_value_reads_back_exactly(tmp_path_factory, suffix, X):
    path = tmp_path_factory.getbasetemp() / f"X{suffix}"
    write(path, X)
    assert_array_equal(read_rhs(path), X[:, 0] if X.shape[1:] == (1,) else X)


@pytest.mark.parametrize(
    ("suffix", "load"),
    [
        (".mtx.gz", lambda path: scipy.io.mmread(path, spmatrix=False)),
        (".npy", np.load),
        (".txt", lambda path: np.loadtxt(path, complex)),
        (".csv", lambda path: np.loadtxt(path, complex, delimiter=",")),
    ],
)
def test_other_programs_read_the_output(tmp_path, suffix, load):
    X = np.random.default_rng(0).standard_normal((4, 6)).view(complex)
    write(tmp_path / f"X{suffix}", X)
    assert_array_equal(load(tmp_path / f"X{suffix}"), X)


@pytest.mark.parametrize("name", ["A.mtx", "A.npz"])
def test_a_sparse_matrix_stays_sparse(tmp_path, name):
    A = sparse.random_array((1000, 1000), density=1e-4, rng=0)
    write(tmp_path / name, A)
    assert (read_matrix(tmp_path / name) != A).nnz == 0
    assert (tmp_path / name).stat().st_size < 10_000


@pytest.mark.parametrize("failure", [OSError(errno.ENOSPC, "disk full"), KeyboardInterrupt()])
def test_a_failure_halfway_leaves_the_old_file(tmp_path, monkeypatch, failure):
    def save_half(file, *_, **__):
        file.write(b"half")
        raise failure

    (path := tmp_path / "x.npy").write_bytes(b"old")
    monkeypatch.setattr(np, "save", save_half)
    with pytest.raises(type(failure)):
        write(path, [1.0])
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_bytes() == b"old"


@pytest.mark.skipif(os.name != "posix", reason="needs links and permission bits")
def test_links_and_permissions_survive(tmp_path):
    (target := tmp_path / "x.txt").touch(0o600)
    (link := tmp_path / "link.txt").symlink_to(target)
    write(link, [1.0])
    assert link.is_symlink()
    assert (target.read_text(), target.stat().st_mode & 0o777) == ("1.0\n", 0o600)


@pytest.mark.parametrize("attempt", [check_output, lambda path: write(path, [1.0])])
@pytest.mark.parametrize(
    ("name", "error", "message"),
    [
        ("x.xlsx", ValueError, "must end in"),
        ("x.npy.gz", ValueError, "must end in"),
        ("absent/x.npy", FileNotFoundError, "does not exist"),
        ("folder.npy", IsADirectoryError, "is a folder"),
    ],
)
def test_a_bad_path_is_refused(tmp_path, attempt, name, error, message):
    (tmp_path / "folder.npy").mkdir()
    with pytest.raises(error, match=message):
        attempt(tmp_path / name)


def test_checking_a_good_path_changes_nothing(tmp_path):
    (old := tmp_path / "old.csv").write_text("old")
    check_output(old)
    check_output(tmp_path / "new.csv")
    assert list(tmp_path.iterdir()) == [old]
    assert old.read_text() == "old"


@pytest.mark.parametrize("X", [1.0, [], ["a"], np.ones((2, 2, 2))])
def test_only_vectors_and_matrices_of_numbers_are_written(tmp_path, X):
    with pytest.raises(ValueError, match="X must be"):
        write(tmp_path / "x.npy", X)
