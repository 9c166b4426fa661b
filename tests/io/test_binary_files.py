"""Compressed files, archives, and NumPy's and MATLAB's formats."""

import bz2
import gzip
import io
import lzma
import os
import tarfile

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_array_equal
from scipy import sparse

from krylovqr.io import _limits, _matlab, read_matrix, read_rhs

A = np.array([[4.0, 0, 1], [-1.5, 2, 0], [0, 0, 3]])
b = np.array([1.0, 2, 3])


def saved(save, *arguments, **keywords):
    save(file := io.BytesIO(), *arguments, **keywords)
    return file.getvalue()


def tar_gz(members):
    with tarfile.open(fileobj=(file := io.BytesIO()), mode="w:gz") as archive:
        for name, content in members.items():
            member = tarfile.TarInfo(name)
            if isinstance(content, bytes):
                member.size = len(content)
                archive.addfile(member, io.BytesIO(content))
            else:
                member.type, member.linkname = tarfile.SYMTYPE, str(content)
                archive.addfile(member)
    return file.getvalue()


A_MTX = saved(scipy.io.mmwrite, sparse.coo_array(A))
B_MTX = saved(scipy.io.mmwrite, b[:, None])


@pytest.fixture
def put(tmp_path):
    def put(content, name="file"):
        (path := tmp_path / name).write_bytes(content)
        return path

    return put


@pytest.mark.parametrize("name", ["A.mtx", "A.mtx.gz", "Größe.bz2"])
@pytest.mark.parametrize("compress", [bytes, gzip.compress, bz2.compress, lzma.compress])
def test_content_decides_and_not_the_name(put, compress, name):
    assert_array_equal(read_matrix(put(compress(A_MTX), name)).toarray(), A)


@pytest.mark.parametrize(
    "content",
    [
        gzip.compress(A_MTX),
        bz2.compress(A_MTX),
        lzma.compress(A_MTX),
        tar_gz({"A/A.mtx": A_MTX}),
        saved(np.save, A),
        saved(sparse.save_npz, sparse.csr_array(A)),
        saved(scipy.io.savemat, {"A": A}),
    ],
    ids=["gz", "bz2", "xz", "tar.gz", "npy", "npz", "mat"],
)
def test_a_truncated_file_is_refused(put, content):
    with pytest.raises(ValueError, match="truncated"):
        read_matrix(put(content[:-10]))


def test_decompression_stops_at_the_memory_limit(put, monkeypatch):
    monkeypatch.setattr(_limits, "memory_size", lambda: 2**20)
    for content in gzip.compress(b"0\n" * 2**20), saved(np.savez_compressed, b=np.zeros(2**18)):
        with pytest.raises(ValueError, match="MiB of memory"):
            read_rhs(put(content))


def test_a_suitesparse_archive_gives_its_matrix_and_right_hand_side(put):
    members = {"p/p_coord.mtx": B_MTX, "p/._p.mtx": b"?", "p/p_b.mtx": B_MTX, "p/p.mtx": A_MTX}
    path = put(tar_gz(members))
    assert_array_equal(read_matrix(path).toarray(), A)
    assert_array_equal(read_rhs(path), b)


def test_a_matrix_whose_own_name_ends_in_b(put):
    alone = put(tar_gz({"p_b/p_b.mtx": A_MTX}))
    assert_array_equal(read_matrix(alone).toarray(), A)
    with pytest.raises(ValueError, match="expected one right-hand side"):
        read_rhs(alone)
    both = put(tar_gz({"p_b/p_b.mtx": A_MTX, "p_b/p_b_b.mtx": B_MTX}))
    assert_array_equal(read_matrix(both).toarray(), A)
    assert_array_equal(read_rhs(both), b)
    assert_array_equal(read_rhs(both, variable="p_b"), A)


def test_an_archive_is_not_extracted(put, tmp_path, monkeypatch):
    (inner := tmp_path / "inner").mkdir()
    monkeypatch.chdir(inner)
    path = put(tar_gz({"../p.mtx": A_MTX, str(tmp_path / "note.txt"): b"text"}))
    assert_array_equal(read_matrix(path).toarray(), A)
    assert set(tmp_path.rglob("*")) == {inner, path}


def test_an_archive_needs_exactly_one_matrix_and_links_do_not_count(put):
    for members in {"p.mtx": A_MTX, "q.mtx": A_MTX}, {"p/p.mtx": put(A_MTX, "outside.mtx")}:
        with pytest.raises(ValueError, match="expected one matrix"):
            read_matrix(put(tar_gz(members)))


@pytest.mark.parametrize("format", ["csr", "csc", "coo", "bsr", "dia"])
def test_sparse_npz(put, format):
    found = read_matrix(put(saved(sparse.save_npz, sparse.coo_array(A).asformat(format))))
    assert isinstance(found, sparse.csr_array)
    assert_array_equal(found.toarray(), A)


@pytest.mark.parametrize(
    ("stored", "expected"),
    [("f4", "f4"), ("c8", "c8"), (">f4", "f4"), (">c16", "c16"), ("i2", "f8"), ("f2", "f8")],
)
def test_npy_types(put, stored, expected):
    found = read_rhs(put(saved(np.save, b.astype(stored))))
    assert_array_equal(found, b.astype(expected), strict=True)


def test_variables_are_chosen_by_name_and_then_by_shape(put):
    path = put(saved(np.savez, A=A, b=b, other=2 * A))
    assert_array_equal(read_matrix(path).toarray(), A)
    assert_array_equal(read_rhs(path), b)
    assert_array_equal(read_matrix(put(saved(np.savez, K=A, f=b, n=3))).toarray(), A)


def csr_npz(indices, indptr):
    parts = {"data": np.ones(2), "indices": indices, "indptr": indptr}
    return saved(np.savez, format="csr", shape=(2, 2), **parts)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (saved(np.savez, K=A, M=A), r"cannot tell which .*\['K', 'M'\]"),
        (saved(np.save, b), "two dimensions"),
        (saved(np.save, np.array([["a"]])), "expected numbers"),
        (saved(np.save, A + np.inf), "not finite"),
        (saved(np.save, A).replace(b"(3, 3), }" + b" " * 12, b"(3, 3000000000000), }"), "trunc"),
        (csr_npz([0, 10**6], [0, 1, 2]), "indices"),
        (csr_npz([0, 1], [0, 10**6, 2]), "pointers"),
    ],
    ids=["two matrices", "vector", "text", "Inf", "huge shape", "bad index", "bad pointer"],
)
def test_an_unusable_array_is_refused(put, content, message):
    with pytest.raises(ValueError, match=message):
        read_matrix(put(content))


@pytest.mark.parametrize("save", [np.save, np.savez])
def test_nothing_is_unpickled(put, tmp_path, save):
    class Marker:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "unpickled"),)

    with pytest.raises(ValueError, match="pickled"):
        read_rhs(put(saved(save, np.array([Marker()]))))
    assert not (tmp_path / "unpickled").exists()


def test_matlab_problem_structure(put):
    problem = {"name": "Group/p", "A": sparse.csc_array(A * 1j), "b": b[:, None], "id": 7}
    path = put(saved(scipy.io.savemat, {"Problem": problem}, do_compression=True))
    assert_array_equal(read_matrix(path).toarray(), A * 1j)
    assert_array_equal(read_rhs(path), b)


def test_matlab_version_4(put):
    path = put(saved(scipy.io.savemat, {"K": sparse.csc_array(A)}, format="4"), "K.mat")
    assert_array_equal(read_matrix(path).toarray(), A)


def test_a_matlab_file_with_a_wild_index_is_refused(put):
    K = sparse.csc_array(A)
    content = saved(scipy.io.savemat, {"A": K})
    wild = content.replace(K.indices.astype("i4").tobytes(), np.full(K.nnz, 2**30, "i4").tobytes())
    with pytest.raises(ValueError, match=r"damaged|indices"):
        read_matrix(put(wild))


@pytest.fixture
def version_73(tmp_path):
    """A file laid out as MATLAB's `save -v7.3` does it."""
    h5py = pytest.importorskip("h5py")
    K = sparse.csc_array(A)
    with h5py.File(path := tmp_path / "p.mat", "w", userblock_size=512) as file:
        problem = file.create_group("Problem")
        problem.attrs["MATLAB_class"] = np.bytes_("struct")
        matrix = problem.create_group("A")
        matrix.attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_sparse=np.uint64(3))
        matrix["data"] = (K.data * (1 + 2j)).view([("real", float), ("imag", float)])
        matrix["ir"], matrix["jc"] = K.indices.astype("u8"), K.indptr.astype("u8")
        problem["b"] = np.array([b, 2 * b])
        problem["b"].attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    return path


def test_matlab_version_73(version_73):
    assert_array_equal(read_matrix(version_73).toarray(), A * (1 + 2j))
    assert_array_equal(read_rhs(version_73), np.column_stack([b, 2 * b]))


def test_matlab_version_73_names_the_missing_extra(version_73, monkeypatch):
    monkeypatch.setattr(_matlab, "find_spec", lambda name: None)
    with pytest.raises(ImportError, match="pip install h5py"):
        read_matrix(version_73)
