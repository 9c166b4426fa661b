"""Harwell-Boeing and Rutherford-Boeing files."""

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from krylovqr.io import read_matrix, read_rhs
from krylovqr.io._read import read_block
from krylovqr.io._source import Request


def deck(kind, format="", values=(), *, rhs=(), indices=" 1 2 2", pointers=" 1 3 4", entries=3):
    """A file with the entries (1, 1), (2, 1) and (2, 2) of a 2 x 2 matrix."""
    counts = [2 + len(values) + len(rhs), 1, 1, len(values)] + [len(rhs)] * bool(rhs)
    lines = [
        f"{'A title':<72}KEY",
        "".join(f"{count:14}" for count in counts),
        f"{kind:<14}{2:14}{2:14}{entries:14}{0:14}",
        f"{'(3I2)':<16}{'(3I2)':<16}{format:<20}{format if rhs else ''}",
        *([f"{'F':<14}{2:14}{0:14}"] if rhs else []),
    ]
    return "\n".join([*lines, pointers, indices, *values, *rhs, ""])


@pytest.fixture
def save(tmp_path):
    def save(text, encoding="ascii"):
        (path := tmp_path / "A.rb").write_bytes(text.encode(encoding))
        return path

    return save


REAL = ("(3F5.1)", ["  4.0 -1.5  2.0"])
COMPLEX = ("(4F5.1)", ["  4.0  0.0 -1.5  1.0", "  2.0  0.0"])
LOWER = [[4, 0], [-1.5, 2]]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (deck("RUA", *REAL), LOWER),
        (deck("rsa", *REAL), [[4, -1.5], [-1.5, 2]]),
        (deck("RZA", "(3F5.1)", ["  0.0 -1.5  0.0"]), [[0, 1.5], [-1.5, 0]]),
        (deck("CUA", *COMPLEX), [[4, 0], [-1.5 + 1j, 2]]),
        (deck("CSA", *COMPLEX), [[4, -1.5 + 1j], [-1.5 + 1j, 2]]),
        (deck("CHA", *COMPLEX), [[4, -1.5 - 1j], [-1.5 + 1j, 2]]),
        (deck("PSA"), [[1, 1], [1, 1]]),
        (deck("iua", "(3I3)", ["  4 -1  2"]), [[4, 0], [-1, 2]]),
    ],
)
def test_every_type(save, text, expected):
    assert_array_equal(read_matrix(save(text)).toarray(), expected)


@pytest.mark.parametrize(
    ("format", "values"),
    [
        ("(3E8.2)", ["0.40E+01-.15E+010.20E+01"]),  # fields that touch
        ("(3E9.2)", [" 0.40E 01-0.15E 01 0.20E 01"]),
        ("(1P3D10.2)", ["  4.00D+00 -1.50D+00  2.00D+00"]),
        ("(1P,2E10.2)", ["  4.00E+00 -1.50E+00", "  2.00E+00"]),
        ("(3(1PE10.2))", ["  4.00E+00 -1.50E+00  2.00E+00"]),
        ("(1P3F6.1)", ["  40.0 -15.0  20.0"]),  # the scale applies where there is no exponent
        ("(3E25.16)", ["4.0 -1.5 2.0"]),  # narrower than declared
        ("(3(1X,F4.1))", ["  4.0 -1.5  2.0"]),
        ("(1X,3F4.1)", ["  4.0-1.5 2.0"]),
        ("(1P,2(E9.2,2X))", [" 4.00E+00  -1.50E+00", " 2.00E+00   7.00E+00"]),
        ("(2F5.1)", ["  4.0 -1.5", "  2.0 -1.5"]),  # left over from the line before
        ("(3F5.1)", [f"{'  4.0 -1.5  2.0':<72}CARD0007"]),
    ],
)
def test_fortran_formats(save, format, values):
    assert_array_equal(read_matrix(save(deck("RUA", format, values))).toarray(), LOWER)


@pytest.mark.parametrize(("newline", "encoding"), [("\r\n", "utf-8-sig"), ("\r", "utf-16")])
def test_encodings_and_line_ends(save, newline, encoding):
    text = deck("RUA", *REAL).replace("\n", newline)
    assert_array_equal(read_matrix(save(text, encoding)).toarray(), LOWER)


def test_right_hand_sides_follow_the_matrix(save):
    path = save(deck("RUA", *REAL, rhs=["  1.0  2.0  3.0", "  4.0"]))
    assert_array_equal(read_matrix(path).toarray(), LOWER)
    assert_array_equal(read_rhs(path), [[1, 3], [2, 4]])
    with pytest.raises(ValueError, match="no right-hand side"):
        read_rhs(save(deck("RUA", *REAL)))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (deck("RSE", *REAL), "line 3: type RSE is not an assembled matrix"),
        (deck("RUA", *REAL, entries=10**5), "line 3: the file is truncated"),
        (deck("RUA", *REAL, entries=10**12), "line 3: .*MiB of memory"),
        (deck("RUA", "(3A5)", REAL[1]), "line 4: expected 3 Fortran formats"),
        (deck("RUA", *REAL, pointers=" 1 4 3"), "line 5: the column pointers must rise"),
        (deck("RUA", *REAL, indices=" 1 3 2"), "line 6: row index 3 is outside"),
        (deck("RUA", "(3F4.1)", [" 4.0-1.5 2.05"]), "line 7: expected 3 fields of width 4"),
        (deck("RUA", "(3(1X,F3.1))", [" 4.0-1.5 2.0"]), "line 7: expected 3 fields of width 3"),
        (deck("RUA", "(3F5.1)", ["   40 -1.5  2.0"]), "line 7: '40' has no decimal point"),
        (deck("RUA", "(3F5.1)", ["  4.0***** 2.0"]), r"line 7: '\*+' is not a number"),
    ],
)
def test_a_doubtful_file_is_refused_with_its_line_and_cause(save, text, message):
    with pytest.raises(ValueError, match=message):
        read_matrix(save(text))


def test_a_first_guess_follows_the_right_hand_sides(save):
    text = deck("RUA", *REAL, rhs=["  1.0  2.0  3.0", "  4.0", "  5.0  6.0  7.0", "  8.0"])
    with pytest.raises(ValueError, match="no first guess"):
        read_block(save(text), Request("first guess"))
    found = read_block(save(text.replace("F  ", "FG ")), Request("first guess"))
    assert_array_equal(found, [[5, 7], [6, 8]])


def test_every_cut_is_refused(save):
    text = deck("RUA", *REAL)
    for length in range(len(text) - 1):
        with pytest.raises(ValueError, match=r"line \d|truncated|empty"):
            read_matrix(save(text[:length]))


def test_reads_what_scipy_writes(tmp_path):
    A = sparse.random_array((30, 30), density=0.2, format="csc", rng=0)
    scipy.io.hb_write(tmp_path / "A.hb", A)
    assert_array_equal(read_matrix(tmp_path / "A.hb").toarray(), A.toarray())


@pytest.mark.parametrize(
    ("name", "n", "entries", "condition"),
    [
        ("arc130.rua", 130, 1282, 6.0542e10),
        ("bcsstk01.rsa", 48, 400, 8.8234e5),
        ("west0067.rua", 67, 294, 130.22),
    ],
)
def test_public_files(public_matrices, name, n, entries, condition):
    if not (path := public_matrices / "hb" / name).exists():
        pytest.skip(f"{path} is absent")
    A = read_matrix(path)
    assert (A.shape, A.nnz) == ((n, n), entries)
    assert_allclose(np.linalg.cond(A.toarray()), condition, rtol=1e-4)
