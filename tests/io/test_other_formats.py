"""PETSc's and Octave's files, triplets, and Matrix Market vectors."""

import gzip
import itertools

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

from krylovqr.io import _limits, read_matrix, read_rhs

A = np.array([[4.0, 0, 1], [-1.5, 2, 0], [0, 0, 3]])
b = np.array([1.5, 0, -3])


@pytest.fixture
def put(tmp_path):
    def put(content, name="file"):
        (path := tmp_path / name).write_bytes(content.encode() if type(content) is str else content)
        return path

    return put


def petsc(*objects, index=">i4", scalar=">f8"):
    """What a binary viewer writes of matrices, vectors, index sets and scalars."""
    content = b""
    for X in objects:
        if isinstance(X, range):
            integers, values = [1211218, len(X), *X], np.zeros(0)
        elif np.isscalar(X):
            integers, values = [1211213], np.array(X)
        elif sparse.issparse(X):
            X = X.tocsr()
            integers, values = [1211216, *X.shape, X.nnz, *np.diff(X.indptr), *X.indices], X.data
        else:
            integers, values = [1211214, len(X)] if X.ndim == 1 else [1211216, *X.shape, -1], X
        content += np.array(integers, index).tobytes() + values.astype(scalar).tobytes()
    return content


@pytest.mark.parametrize("index", [">i4", ">i8"])
@pytest.mark.parametrize(("scalar", "factor"), [(">f8", 1), (">c16", 1 + 2j)])
@pytest.mark.parametrize("storage", [sparse.csr_array, np.array])
def test_petsc(put, index, scalar, factor, storage):
    content = petsc(storage(factor * A), factor * b, index=index, scalar=scalar)
    for path in put(content, "system.mat"), put(gzip.compress(content)):
        assert_array_equal(read_matrix(path).toarray(), factor * A, strict=True)
        assert_array_equal(read_rhs(path), factor * b, strict=True)


@pytest.mark.parametrize("index", [">i4", ">i8"])
@pytest.mark.parametrize(("value", "scalar"), [(">f8", ">f8"), (">c16", ">c16"), (">c16", ">f8")])
def test_petsc_index_sets_and_scalars_are_passed_over_anywhere(put, index, value, scalar):
    parts = [petsc(X, index=index, scalar=value) for X in (sparse.csr_array(A), b, range(3))]
    for order in itertools.permutations([*parts, petsc(0.5, index=index, scalar=scalar)]):
        path = put(b"".join(order))
        assert_array_equal(read_matrix(path).toarray(), A)
        assert_array_equal(read_rhs(path), b)


def test_petsc_objects_are_numbered(put):
    path = put(petsc(sparse.csr_array(A), b, 2 * b))
    with pytest.raises(ValueError, match=r"cannot tell which .*'Vec1', 'Vec2'"):
        read_rhs(path)
    assert_array_equal(read_rhs(path, "Vec2"), 2 * b)
    assert_array_equal(read_rhs(put(petsc(b))), b)
    assert_array_equal(read_rhs(put(petsc(sparse.csr_array(A), A[:, :2]))), A[:, :2])
    with pytest.raises(ValueError, match="cannot tell which"):
        read_rhs(put(petsc(sparse.csr_array(A))))


def test_a_damaged_petsc_file_is_refused(put, monkeypatch):
    content = petsc(sparse.csr_array(A))
    for length in range(4, len(content)):
        with pytest.raises(ValueError, match="truncated"):
            read_matrix(put(content[:length]))
    for word, value, message in (
        (2, 2**31 - 1, "MiB of memory"),
        (4, 1, "add up"),
        (7, 9, "indices"),
    ):
        monkeypatch.setattr(_limits, "memory_size", lambda: 2**20)
        with pytest.raises(ValueError, match=message):
            read_matrix(put(content[: 4 * word] + value.to_bytes(4) + content[4 * word + 4 :]))
    with pytest.raises(ValueError, match="not in double precision"):
        read_matrix(put(petsc(sparse.csr_array(A), scalar=">f4")))


OCTAVE = """# Created by Octave
# name: K
# type: sparse matrix
# nnz: 5
# rows: 3
# columns: 3
1 1 4
2 1 -1.5
2 2 2
1 3 1
3 3 3

# name: more
# type: scalar struct
# ndims: 2
 1 1
# length: 2
# name: title
# type: string
# elements: 1
# length: 3
bar

# name: z
# type: complex matrix
# rows: 2
# columns: 2
 (1,2) (3,0)
 (0,-1) (5,0)

# name: A
# type: scalar
0.25

# name: F
# type: sparse matrix
# nnz: 2
# rows: 1
# columns: 3
1 1 1.5
1 3 -3
"""


def test_octave(put):
    path = put(OCTAVE, "workspace.mat")
    assert_array_equal(read_matrix(path).toarray(), A)
    assert_array_equal(read_rhs(path), b)
    assert_array_equal(read_rhs(path, "more.z"), [[1 + 2j, 3], [-1j, 5]])
    integers = "# name: b\n# type: int32 matrix\n# ndims: 2\n 2 2\n 1\n 2\n 3\n 4\n"
    assert_array_equal(read_rhs(put(integers)), [[1, 3], [2, 4]])
    with pytest.raises(ValueError, match=r"line 35: .*truncated"):
        read_rhs(put(OCTAVE.removesuffix("1 3 -3\n")))
    with pytest.raises(ValueError, match="MiB of memory"):
        read_matrix(put(OCTAVE.replace("rows: 3", f"rows: {10**15}")), "K")


ENTRIES = [(1, 1, 3), (2, 1, -1.5), (2, 2, 2), (1, 3, 1), (3, 3, 3), (1, 1, 1)]


@pytest.mark.parametrize("base", [0, 1])
@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("", "{i} {j} {v}"),
        ("", "{i},{j},{v}\r"),
        ("", "  {i:.7e}  {j:.7e}  {v:.7e}"),
        ("% stiffness\n", "{i}\t{j}\t{v}"),
        ("row,col,value\n", "{i},{j},{v}"),
        ("col;row;value\n", "{j};{i};{v}"),
        ("value,col,row\n", "{v},{j},{i}"),
        (",row,col,data\n", "{k},{i},{j},{v}"),
    ],
)
def test_triplets(put, header, row, base):
    lines = [
        row.format(k=k, i=i - 1 + base, j=j - 1 + base, v=v) for k, (i, j, v) in enumerate(ENTRIES)
    ]
    assert_array_equal(read_matrix(put(header + "\n".join(lines))).toarray(), A)


def test_only_read_matrix_reads_triplets(put):
    path = put("1 1 2\n1 2 1+2j\n2 2 3\n4 4 0\n")
    assert_array_equal(read_matrix(path).toarray()[:2], [[2, 1 + 2j, 0, 0], [0, 3, 0, 0]])
    assert read_rhs(path).shape == (4, 3)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1 1 4\n2 2 5\n3 3 6\n", "dense 3 x 3"),
        ("1 2 3\n4 5 6\n7 8 9\n10 11 12\n", "dense 4 x 3"),
        ("2 2 3\n1 1 4\n2 1 1\n2 2 5\n", "an entry, or the sizes"),
        ("3 3 9\n1 1 4\n2 1 1\n2 2 5\n", "an entry, or the sizes"),
        ("1 1 4\n2.5 2 5\n", "line 2: a row and a column must be whole"),
        ("1 1 4\n-1 2 5\n", "line 2: a row and a column must be whole"),
        ("1 1 4\n2 2 1e999\n", "line 2: .*not a finite number"),
        ("1 1 4\n2 2\n", "line 2: found 2 values"),
        ("1 1 4 0\n2 2 5 0\n", "line 1: found 4 values"),
        ("1 1 4\n1e30 1e30 5\n", "MiB of memory"),
    ],
)
def test_doubtful_triplets_are_refused(put, content, message):
    with pytest.raises(ValueError, match=message):
        read_matrix(put(content))


@pytest.mark.parametrize(
    "rest",
    [
        "array real general\n3\n1.5\n0\n-3\n",
        "array real\n3 1\n1.5\n0\n-3\n",
        "coordinate real general\n3 2\n3 -3\n1 1.5\n",
        "coordinate real general\n3\n1 1.5\n2 0\n3 -3\n",
        "coordinate complex general\n3 1 2\n1 1 1.5 0\n3 1 -3 0\n",
    ],
)
def test_matrix_market_vectors(put, rest):
    text = "%%MatrixMarket vector " + rest
    assert_array_equal(read_rhs(put(text)), b)
    with pytest.raises(ValueError, match="truncated"):
        read_rhs(put(text[: text.rindex("\n", 0, -1)]))
