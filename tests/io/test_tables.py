"""Right-hand sides as CSV and plain columns."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from krylovqr.io import read_rhs

CLEAN = "1.5,-2.0\n1234.5,0.25\n"


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "b.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_rhs(path)

    return read


TWO_COLUMNS = {
    "clean": CLEAN,
    "blanks": "  1.5   -2\n1234.5 .25",
    "tabs": CLEAN.replace(",", "\t"),
    "aligning tabs": "1.5\t\t-2\n1234.5\t0.25\n",
    "tabs and blanks": "1.5\t-2\n1234.5 0.25\n",
    "tabs and thousands": "1.5\t-2\n1 234.5\t0.25\n",
    "comma and blank": CLEAN.replace(",", ", "),
    "semicolons": "1,5;-2\n1.234,5;0,25\n",
    "blanks and decimal commas": "1,5 -2\n1234,5 0,25\n",
    "separator hint": "sep=;\n1,5;-2\n1234,5;0,25\n",
    "quotes": '"1.5","-2"\n"1,234.5","0.25"\n',
    "header": "wind,snow\n" + CLEAN,
    "header with numbers": "t=0.1,t=0.2\n" + CLEAN,
    "title and units": "Loads\n\nwind,snow\n[kN],[kN]\n" + CLEAN,
    "comments": "# loads\n1.5,-2 # first\n% second\n1234.5,0.25\n",
    "empty rows": "\n1.5,-2\n,\n\n1234.5,0.25\n,\n",
    "empty columns": ",1.5,,-2,\n,1234.5,,0.25,\n",
    "pandas": ",0,1\n0,1.5,-2.0\n1,1234.5,0.25\n",
    "R write.csv": '"","a","b"\n"1",1.5,-2\n"2",1234.5,0.25\n',
    "R write.table": '"a" "b"\n"1" 1.5 -2\n"2" 1234.5 0.25\n',
    "R without quotes": "a b\n1 1.5 -2\n2 1234.5 0.25\n",
    "R with tabs": "a\tb\n1\t1.5\t-2\n2\t1234.5\t0.25\n",
    "R without names": '"1" 1.5 -2\n"2" 1234.5 0.25\n',
    "pandas to_string": "   wind load     b\n0        1.5 -2.00\n1     1234.5  0.25",
    "pandas to_string without names": "        0     1\n0     1.5 -2.00\n1  1234.5  0.25",
    "pandas saved twice": ",Unnamed: 0,a,b\n0,0,1.5,-2.0\n1,1,1234.5,0.25\n",
    "pandas with a value unnamed": "Unnamed: 0,a,Unnamed: 2\n0,1.5,-2.0\n1,1234.5,0.25\n",
    "names that begin with digits": "0.5Hz,1 kHz\n" + CLEAN,
    "titles that begin with digits": "2024-01-05\n2 load cases\na,b\n" + CLEAN,
    "a title alone": "3D heat loads\n1.5 -2\n1234.5 0.25\n",
    "Markdown": "| a | b |\n|---|---|\n| 1.5 | -2 |\n| 1234.5 | 0.25 |\n",
    "remarks": "wind,snow,Remarks\n1.5,-2,checked\n1234.5,0.25,checked\n",
    "remarks of every kind": 'a,b,Notes\n1.5,-2,"see #3, 4; 5"\n1234.5,0.25,42\n',
    "remarks that nobody made": "a,b,comment\n1.5,-2,\n1234.5,0.25,\n",
    "remarks without a header": "1.5,-2,case 1\n1234.5,0.25,case 2; new\n",
    "remarks and notes": "a,b,Remarks,Notes\n1.5,-2,x,y\n1234.5,0.25,,z\n",
    "one remark": "1.5,-2\n1234.5,0.25,new\n",
    "two columns of remarks": "Loads\na;b;by;why\n1,5;-2;Böe;\n1.234,5;0,25;;new, 2nd\n",
    "remarks after tabs": "a\tb\tsource\n1.5\t-2\tsite A, west\n1234.5\t0.25\t\n",
    "remarks after blanks": "a b remark\n1.5 -2 from run 7\n1234.5 0.25\n",
    "remarks in pandas": ",a,b,source\n0,1.5,-2.0,x\n1,1234.5,0.25,y\n",
    "remarks in R": '"a" "b" "note"\n"1" 1.5 -2 "a b"\n"2" 1234.5 0.25 "c"\n',
    "remarks in Markdown": "| a | b | why |\n|---|---|---|\n| 1.5 | -2 | x |\n| 1234.5 | .25 | |\n",
    "Fortran": " 1.5D+00 -2.0D+00\n +1.2345D+03 2.5-001\n",
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "Windows-1252": ("Böe,Schnee\n" + CLEAN).encode("cp1252"),
} | {code: CLEAN.encode(code) for code in ["utf-8-sig", "utf-16", "utf-16-le", "utf-32"]}


@pytest.mark.parametrize("name", TWO_COLUMNS)
def test_an_untidy_table_equals_the_clean_one(read, name):
    assert_array_equal(read(TWO_COLUMNS[name]), [[1.5, -2], [1234.5, 0.25]])


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("1\n2\n", [1.0, 2]),
        ("b1\n1\n2\n", [1.0, 2]),
        ("t = 0.5\n1\n2\n", [1.0, 2]),
        ("1,5\n2\n3,25\n", [1.5, 2, 3.25]),
        ("1,5\n2,05\n", [1.5, 2.05]),
        ("a,b\n1,5\n2,5\n", [[1.0, 5], [2, 5]]),
        ("a,b\n1,234.5\n2,345.5\n", [[1, 234.5], [2, 345.5]]),
        ("100 200\n300 400\n", [[100.0, 200], [300, 400]]),
        ("# b1,b2\n1,0\n2,5\n", [[1.0, 0], [2, 5]]),  # savetxt
        ("# u, v\n1,0\n2,5\n", [[1.0, 0], [2, 5]]),
        ("50Hz\n1.5\n2\n", [1.5, 2]),
        ("3D loads\n1\n2\n", [1.0, 2]),
        ("a b\n1 0.5\n2 1.5\n3 2.5\n", [[1, 0.5], [2, 1.5], [3, 2.5]]),
        ("1 4\n2 5\n3 6\n", [[1.0, 4], [2, 5], [3, 6]]),
        ("0 1\n0 1\n1 0\n", [[0.0, 1], [0, 1], [1, 0]]),
        ("0 1\n0 1.5e+00\n1 -2.0e+00\n", [1.5, -2]),  # hypre's IJ vector
        ("2\n1.5e+00\n-2.0e+00\n", [1.5, -2]),  # and its ParVector
        ("2\n1.5\n-2.0\n", [2, 1.5, -2]),
        ("b;Remarks\n1,5;ok\n2,5;ok\n", [1.5, 2.5]),
        ("a,note\n1,440\n2,880\n", [[1.0, 440], [2, 880]]),
        ("1,2,3\n", [[1.0, 2, 3]]),
        (" (1.0e+00+2.0e-01j)\n (3.0e+00-1.0e+00j)\n", [1 + 0.2j, 3 - 1j]),  # NumPy
        ("1+0.2i,3\n-1i,2\n", [[1 + 0.2j, 3], [-1j, 2]]),  # MATLAB
        ("1.0 + 0.2im\n3.0 - 1.0im\n", [1 + 0.2j, 3 - 1j]),  # Julia
    ],
)
def test_shapes_and_types(read, content, expected):
    assert_array_equal(read(content), np.array(expected), strict=True)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1,5\n2,5\n", "line 1: '1,5' could be two columns or one number"),
        ("1,5\n2,5\n3", "line 1: '1,5' could be two columns or one number"),
        ("1,234.5\n2,000.5\n", "line 1: .*thousands separator"),
        ("b\n7,5\n1.234,5\n", "line 3: .*thousands separator"),
        ("7,5\n1\u202f234,5\n", "line 2: .*thousands separator"),
        ("1,234;2\n3;4\n", "line 1: .*thousands separator"),
        ("1,5;2.5\n", "line 1: .*one decimal mark"),
        ("1.0,2.0\n3.0\n", "line 2: found 1 value"),
        ("1.0,2.0\n,3.0\n", "line 2: column 1 is empty"),
        ("1\t\t2\n3\t4\t\n", "line 1: column 2 is empty"),
        ("a,b\n1.0,\n2.0,\n", "line 2: column 2 is empty"),
        ("O.5\n1.0\n", "line 1: 'O.5' is not a number"),
        ("about 1.5\n1.0\n", "line 1: 'about 1.5' is not a number"),
        ("x,1.0\n2.0,3.0\n", "line 1: 'x' is not a number"),
        ("NaN\n1\n", "line 1: 'NaN' is not a finite number"),
        ("#DIV/0!\n1\n", "line 1: '#DIV/0!' is not a number"),
        ("1\n2\ntotal\n", "line 3: 'total' is not a number"),
        ("0,1\n1.5,2.5\n", "line 1: .*values or column numbers"),
        (",a\n5,1.5\n7,2.5\n", "line 2: .*values or row labels"),
        ("0    1.5\n1    2.5\n2    0.5\n", "line 1: .*values or row labels"),
        ("a b\n2 1.5 1\n7 2.5 0\n", "line 2: .*values or row labels"),
        ("Heat loads\n1 5 1\n2 6 0\n", "line 2: .*values or row labels"),
        ("Unnamed: 0,a\n5,1.5\n7,2.5\n", "line 2: .*values or row labels"),
        ("2 3\n2 1.5e+00\n3 2.5e+00\n", "line 1: .*rows 2 to 3 of a vector of hypre's"),
        ("0 5\n0 1.5e+00\n1 2.5e+00\n", "line 1: .*rows 0 to 5 .* with 2 values"),
        ("# loads, kN\n1,5\n2,5\n", "line 2: '1,5' could be two columns"),
        ("1.5 kN\n2.5\n", "line 1: '1.5 kN' is not a number"),
        ("12kN\n13\n", "line 1: '12kN' is not a number"),
        ("1.5,2.O\n2.5,3.0\n", "line 1: '2.O' is not a number"),
        ("1.5 2.0 first row\n2.5 3.0\n", "line 1: 'first' is not a number"),
        ("1kN,2kN\n3kN,4kN\n5.0,6.0\n", "line 1: '1kN' is not a number"),
        ("1 kN\n2 kN\n", "no row of the file holds only numbers; line 2"),
        ("a,b\n1.5,2kN\n2.5,3kN\n", "no row of the file holds only numbers"),
        ("a b note\n1.5 2kN x\n2.5 3kN y\n", "no row of the file holds only numbers"),
        ("a,b,note\n1.5,,x\n2.5,,y\n", "no row of the file holds only numbers"),
        ("a,why,b\n1.5,x,2.0\n2.5,y,3.0\n", "no row of the file holds only numbers"),
        ("a,b\n1.5,2.0\n2.5,none yet\n", "line 3: 'none yet' is not a number"),
        ("a,b,why\n1.5,2.0,x\n2.5,O.5,y\n", "line 3: 'O.5' is not a number"),
        ("a,b,note\n1.5,2.0,x\n2.5,,y\n", "line 3: column 2 is empty"),
        ("2024,heat loads\n1.5\n2.5\n", "line 1: .* is not a number"),
        ("50,60,note\n1.5,2.0,x\n2.5,3.0,y\n", "line 1: 'note' is not a number"),
        ("a\twhy\n1\t1.5\tx\n2\t2.5\ty\n", "no row of the file holds only numbers"),
        ("a,b\n", "no row of the file starts with a number"),
        (b"\xff\xfe1\x00\n", "the utf-16 text is truncated"),
        (bytes(range(256)), "this is a binary file"),
    ],
)
def test_a_doubtful_table_is_refused_with_its_line_and_cause(read, content, message):
    with pytest.raises(ValueError, match=f"b.csv: {message}"):
        read(content)


def test_messages_hold_no_control_characters(read):
    with pytest.raises(ValueError, match="line 2") as caught:
        read("1\n\x1b[2J" + "x" * 10_000)
    assert str(caught.value).isprintable()
    assert len(str(caught.value)) < 400
