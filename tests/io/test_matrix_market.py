"""Matrix Market files: clean ones, ordinary untidy ones, and ones that must be refused."""

import re

import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy import sparse

from krylovqr.io import _clean_lines, _matrix_market, read_matrix, read_rhs

CLEAN = """%%MatrixMarket matrix coordinate real general
3 3 4
1 1 400
2 1 -1.5
2 2 0.25
3 3 1234.5
"""
EXPECTED = [[400, 0, 0], [-1.5, 0.25, 0], [0, 0, 1234.5]]


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "A.mtx"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_matrix(path).toarray()

    return read


def market(kind, *lines):
    return "\n".join([f"%%MatrixMarket matrix {kind}", *lines, ""])


def edited(old, new):
    assert old in CLEAN
    return CLEAN.replace(old, new)


@pytest.mark.parametrize("tidy", [True, False], ids=["by scipy", "by our reader"])
@pytest.mark.parametrize("layout", [np.array, sparse.coo_array], ids=["array", "coordinate"])
@pytest.mark.parametrize("field", ["real", "integer", "complex"])
@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric", "hermitian"])
def test_every_layout_field_and_symmetry(tmp_path, read, tidy, layout, field, symmetry):
    P, Q = np.random.default_rng(0).integers(-3, 4, (2, 5, 5))
    G = {"integer": P, "real": P / 7, "complex": P / 7 + 1j * Q}[field]
    A = {
        "general": G[:, :3],
        "symmetric": G + G.T,
        "skew-symmetric": G - G.T,
        "hermitian": G + G.conj().T,
    }[symmetry]
    scipy.io.mmwrite(tmp_path / "clean.mtx", layout(A), symmetry=symmetry)
    found = read((b"" if tidy else b"\n") + (tmp_path / "clean.mtx").read_bytes())
    assert_array_equal(found, A)
    assert found.dtype == (complex if field == "complex" else float)


UNTIDY = {
    "D exponent": edited("400", "4.0D+02"),
    "exponent with no letter": edited("400", "4.0+002"),
    "decimal comma": edited(".", ","),
    "thousands separator": edited("1234.5", "1,234.5"),
    "plus sign": edited("0.25", "+.25"),
    "typographic minus": edited("-1.5", "\u22121.5"),
    "float indices": edited("2 1 ", "2.0 1.000e+00 "),
    "upper case": CLEAN.upper(),
    "lower case": CLEAN.lower(),
    "one percent sign": CLEAN[1:],
    "leading blank line": "\n" + CLEAN,
    "empty rows": edited("\n", "\n \n"),
    "comment among entries": edited("2 2", "% diagonal\n2 2"),
    "comment after an entry": edited("0.25", "0.25 % 1/4"),
    "no last newline": CLEAN[:-1],
    "blanks and no last newline": CLEAN[:-1] + "  ",
    "CRLF": edited("\n", "\r\n"),
    "CR": edited("\n", "\r"),
    "tabs": edited(" ", "\t"),
    "commas": re.sub(r"(?<=\d) ", ",", CLEAN),
    "semicolons": re.sub(r"(?<=\d) ", ";", edited(".", ",")),
    "repeated entry": edited("4\n1 1 400", "5\n1 1 150\n1 1 250"),
    "Windows-1252": edited("3 3 4", "% Müller\n3 3 4").encode("cp1252"),
} | {code: CLEAN.encode(code) for code in ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"]}


@pytest.mark.parametrize("name", UNTIDY)
def test_an_untidy_file_equals_the_clean_one(read, name):
    assert_array_equal(read(UNTIDY[name]), EXPECTED)


@pytest.mark.parametrize(
    ("kind", "entries", "expected"),
    [
        ("real symmetric", ["1 1 2", "2 1 3", "1 2 3"], [[2, 3], [3, 0]]),
        ("real symmetric", ["1 1 2", "1 2 3"], [[2, 3], [3, 0]]),
        ("real symmetric", ["2 1 1", "2 1 2"], [[0, 3], [3, 0]]),
        ("real skew-symmetric", ["2 1 3", "1 2 -3"], [[0, -3], [3, 0]]),
        ("complex hermitian", ["2 1 0 1", "1 2 0 -1"], [[0, -1j], [1j, 0]]),
        ("pattern symmetric", ["2 1", "1 2"], [[0, 1], [1, 0]]),
        ("pattern general", ["2 1"], [[0, 0], [1, 0]]),
        ("integer general", ["1 1 2.0", "2 2 1e3"], [[2, 0], [0, 1000]]),
        ("integer general", [f"1 1 {2**70}"], [[2.0**70, 0], [0, 0]]),
        ("integer skew-symmetric", [f"2 1 {-(2**63)}"], [[0, 2.0**63], [-(2.0**63), 0]]),
        ("real general", [], [[0, 0], [0, 0]]),
    ],
)
def test_entries_mean_what_the_banner_says(read, kind, entries, expected):
    assert_array_equal(
        read(market(f"coordinate {kind}", f"2 2 {len(entries)}", *entries)), expected
    )


def test_a_symmetric_array_may_be_listed_in_full(read):
    assert_array_equal(read(market("array real symmetric", "2 2", *"1223")), [[1, 2], [2, 3]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (edited("real", "integer"), "line 4: '-1.5' has a fraction"),
        (edited("0.25", "0.25 1.0"), "line 5: .*imaginary part"),
        (edited("real", "complex"), "line 3: expected 4 numbers"),
        (edited("real", "pattern"), "line 3: expected 2 numbers"),
        (edited("real", "float"), "line 1: .*'float'"),
        (edited("-1.5", "-1,5"), "line 4: .*has a comma.*line 5 has a point"),
        (market("array real general", "1 1", "1,500"), "line 3: .*thousands separator"),
        (edited("0.25", "25%"), "line 5: '25%' is not a number"),
        (edited("0.25", "1_0"), "line 5: '1_0' is not a number"),
        (edited("0.25", "#N/A"), "line 5: '#N/A' is not a number"),
        (edited("0.25", "nan"), "line 5: .*not a finite number"),
        (edited("0.25", "1e999"), "line 5: .*not a finite number"),
        (edited("1 1 400", "0 0 400"), "line 3: index 0 is outside"),
        (edited("2 1 ", f"{2**32 + 1} 1 "), "line 4: index 4294967297 is outside"),
        (edited("2 1 ", "2.5 1 "), "line 4: an index must be an integer"),
        (CLEAN + "3 1 7\n", "line 7: the file has 5 entries"),
        (edited("3 3 4", "3 3 100000"), "line 2 announces 100,000 entries.*truncated"),
        (edited("3 3 4", f"3 3 {10**15}"), "line 2: .*MiB of memory"),
        (edited("3 3 4", f"{10**15} 3 4"), "line 2: .*MiB of memory"),
        (market("array real general", "10000000 10000000", "1"), "line 2: .*MiB of memory"),
        (edited("3 3 4", "0 0 0"), "line 2: .*is empty"),
        (edited("general", "skew-symmetric"), "line 3: .*on its diagonal"),
        (market("coordinate complex hermitian", "1 1 1", "1 1 1 1"), "line 3: .*on its diagonal"),
        (market("coordinate real symmetric", "2 3 0"), "line 2: .*must be square"),
        (
            market("coordinate real symmetric", "2 2 2", "2 1 3", "1 2 4"),
            "line 4: .*mirror image on line 3",
        ),
        (CLEAN.partition("\n")[2], "line 1: expected a banner"),
        ("", "the file is empty"),
    ],
)
def test_a_doubtful_file_is_refused_with_its_line_and_cause(read, content, message):
    with pytest.raises(ValueError, match=f"A.mtx: {message}"):
        read(content)


def test_every_cut_before_the_last_value_is_refused(read):
    for length in range(CLEAN.index("1234.5") + 1):
        with pytest.raises(ValueError, match=r"line \d|empty"):
            read(CLEAN[:length])


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_a_clean_file_of_many_blocks_is_left_to_scipy(tmp_path, read, monkeypatch, newline):
    A = sparse.random_array((60, 60), density=0.2, rng=0) * 1e-7
    scipy.io.mmwrite(tmp_path / "clean.mtx", A)
    lines = (tmp_path / "clean.mtx").read_text().splitlines()
    monkeypatch.setattr(_clean_lines, "_BLOCK_BYTES", 1000)
    with monkeypatch.context() as patch:
        patch.delattr(_matrix_market, "_read_carefully")
        assert_array_equal(read(newline.join(lines)), A.toarray())
    lines[500] = lines[500].upper().replace("E", "D")  # one line of one block
    assert "D" in lines[500]
    assert_array_equal(read(newline.join(lines)), A.toarray())


CLEAN_LINE = re.compile(r"[ \t]*\d+[ \t]+\d+[ \t]+-?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?[ \t]*\r?")


@settings(max_examples=150)
@given(
    line=st.from_regex(CLEAN_LINE.pattern.replace(r"\d", "[0-9]"), fullmatch=True).filter(
        lambda line: len(line) < 60
    ),
    place=st.integers(0, 60),
    typo=st.text("0 \t.,+-eEDx\r", max_size=2),
    offset=st.integers(0, 63),
)
def test_the_bit_streams_agree_with_a_regular_expression(line, place, typo, offset):
    place %= len(line)
    line = line[:place] + typo + line[place + 1 :]
    padding = " " * (offset // 2) + "1 1 1" + " " * (offset - offset // 2)  # to cross a word's end
    text = f"{padding}\n{line}\n2 2 2\n".encode()
    count = _clean_lines.count_clean_lines(text, 0, indices=2, values=1, fractions=True)
    assert count == (3 if CLEAN_LINE.fullmatch(line) else None)


@pytest.mark.parametrize("name", ["mhd1280b", "young1c", "nos3", "jpwh_991"])
def test_public_matrices_agree_with_scipy(public_matrices, name):
    path = public_matrices / f"{name}.mtx.gz"
    assert (read_matrix(path) != scipy.io.mmread(path, spmatrix=False)).nnz == 0


def test_a_sparse_right_hand_side_comes_back_dense(tmp_path):
    path = tmp_path / "b.mtx"
    path.write_text(market("coordinate real general", "3 1 1", "2 1 5"))
    assert_array_equal(read_rhs(path), np.array([0.0, 5, 0]), strict=True)
