"""Harwell-Boeing and Rutherford-Boeing files: compressed columns, in Fortran's fixed-width fields.

After a title, the header gives the number of lines in each section, the type and sizes of the
matrix, and the format of each section. Column pointers, row indices and values follow.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
from scipy import sparse

from ._entries import Entries, assemble
from ._limits import require_size
from ._source import Role
from ._text import Line, Numbers, numbered_lines, on_line, quoted

TYPE_LINE = re.compile(r"\s*([rcipq][suhzr][ae])\s+(\d+)\s+(\d+)\s+(\d+)[\s\d]*$", re.IGNORECASE)

_SYMMETRIES = {"s": "symmetric", "h": "hermitian", "z": "skew-symmetric"}
_PREFIX = r"(?:(?:[+-]?\d{1,2}P|\d{0,2}X),?){0,3}"  # a scale, and columns to skip
_FORMAT = re.compile(
    rf"\((?P<outer>{_PREFIX})(?P<count>[1-9]\d{{0,3}})?(?P<group>\((?P<inner>{_PREFIX}))?"
    r"(?P<letter>ES|[IEDFG])(?P<width>[1-9]\d{0,2})(?:\.(?P<decimals>\d{1,2})(?:E\d)?)?"
    r"(?P<after>,\d{0,2}X)?(?(group)\))(?:,\d{0,2}X)?\)"
)


@dataclass(frozen=True)
class _Format:
    """A Fortran format such as (1P3D24.15): scale 1, and 3 fields of width 24 with 15 decimals."""

    scale: int
    starts: range  # the column at which each field of a line begins
    width: int
    decimals: int


def read_harwell_boeing(content: bytes, role: Role) -> np.ndarray | sparse.csr_array:
    """Read the assembled matrix in a file, or the right-hand sides or guesses that follow it."""
    lines = _complete_lines(content)
    previous = ""
    for number, line in lines:  # noqa: B007
        if match := TYPE_LINE.match(line):
            break
        previous = line
    else:
        raise ValueError("expected a matrix type such as RUA on line 3")
    kind, (m, n, entries) = match[1].lower(), map(int, match.groups()[1:])
    symmetry = _SYMMETRIES.get(kind[1], "general")
    with on_line(number):
        if kind[2] == "e" or kind[0] == "q":
            raise ValueError(f"type {match[1]} is not an assembled matrix with its values")
        if symmetry != "general" and m != n:
            raise ValueError(f"a {symmetry} matrix must be square, not {m} x {n}")
        require_size((m, n), entries)
        if n + entries > len(content):
            raise ValueError(f"the file is truncated: it is too short for {entries:,} entries")

    has_rhs = any(count.strip("0") for count in previous.split()[4:5])
    wants_rhs = has_rhs and role != "matrix"
    formats = _parse_formats(_next_line(lines), 4 if wants_rhs else 2 if kind[0] == "p" else 3)
    rhs_header = _next_line(lines) if has_rhs else (number, "")

    columns = _read_columns(lines, formats[0], n, entries)
    rows, line_numbers = _read_indices(lines, formats[1], entries, m, "row index")
    if kind[0] == "p":
        values = np.ones(entries)
    else:
        values, line_numbers = _read_values(lines, formats[2], entries, kind)
    if role == "matrix":
        return assemble(Entries(rows, columns, values, line_numbers), (m, n), symmetry)
    with on_line(rhs_header[0]):
        k = _count_right_hand_sides(rhs_header[1], m, role)
    if role == "first guess":
        _read_values(lines, formats[3], m * k, kind)  # the right-hand sides come first
    return _read_values(lines, formats[3], m * k, kind)[0].reshape((m, k), order="F")


def _complete_lines(content: bytes) -> Iterator[Line]:
    """The lines that are not blank. All but an unfinished last line end in a newline."""
    lines = list(numbered_lines(content))
    unfinished = 0 if content.endswith((b"\n", b"\r")) else len(lines)
    return ((k, text if k == unfinished else text + "\n") for k, text in lines if text.strip())


def _next_line(lines: Iterator[Line]) -> Line:
    if (line := next(lines, None)) is None:
        raise ValueError("the file is truncated: it ends inside its header")
    return line


def _parse_formats(line: Line, needed: int) -> list[_Format]:
    number, text = line
    texts = re.findall(r"\((?:[^()]|\([^()]*\))*\)", text.upper().replace(" ", ""))[:needed]
    matches = [match for match in map(_FORMAT.fullmatch, texts) if match]
    if len(matches) < needed:
        raise ValueError(
            f"line {number}: expected {needed} Fortran formats such as (16I5) and (4E20.12), "
            f"but found {quoted(' '.join(text.split()))}"
        )
    return [_format(match) for match in matches]


def _format(match: re.Match[str]) -> _Format:
    def skipped(part: str) -> int:
        return sum(int(count or 1) for count in re.findall(r"(\d*)X", match[part] or ""))

    scales = re.findall(r"([+-]?\d+)P", match["outer"] + (match["inner"] or ""))
    width, first = int(match["width"]), skipped("outer") + skipped("inner")
    step = width + (skipped("inner") + skipped("after") if match["group"] else 0)
    return _Format(
        scale=int(scales[-1]) if scales else 0,
        starts=range(first, first + step * int(match["count"] or 1), step),
        width=width,
        decimals=0 if match["letter"] == "I" else int(match["decimals"] or 0),
    )


def _count_right_hand_sides(header: str, rows: int, role: Role) -> int:
    if role == "first guess" and header.lstrip()[1:2].upper() != "G":
        raise ValueError("the file holds a matrix, and no first guess")
    if not header:
        raise ValueError("the file holds a matrix, and no right-hand side")
    if not (match := re.match(r"\s*F[A-Z ]{0,2}\s*(\d+)", header, re.IGNORECASE)):
        raise ValueError("only right-hand sides stored in full (type F) can be read")
    require_size((rows, int(match[1])), rows * int(match[1]))
    return int(match[1])


def _fields(lines: Iterator[Line], format: _Format, total: int) -> Iterator[Line]:
    """The `total` fields of one section, each with the number of its line."""
    remaining = total
    for number, line in islice(lines, -(-total // len(format.starts))):
        starts = format.starts[:remaining]
        if not line.endswith("\n") and len(line) < starts[-1] + format.width:
            raise ValueError(f"line {number}: the file is truncated inside this line")
        # Writers often miss the declared width, so blanks decide, unless the fields touch.
        fields = line.split()
        if len(fields) != len(starts):
            with on_line(number):
                fields = _cut(line, format, starts)
        yield from ((number, field) for field in fields)
        remaining -= len(starts)
    if remaining:
        raise ValueError(f"the file is truncated: {remaining:,} numbers of a section are missing")


def _cut(line: str, format: _Format, starts: range) -> list[str]:
    """The fields by their columns.

    Fortran ignores the rest of a line, which may hold what an earlier line left in a buffer. That
    is safe if each number ends where its field does, which shows that the format is the true one.
    """
    fields = [line[start : start + format.width] for start in starts]
    # Columns past 72 may hold the serial number of a punched card.
    rest = line[starts[-1] + format.width : max(72, format.starts[-1] + format.width)]
    gaps = (line[max(start - starts.step + format.width, 0) : start] for start in starts)
    cuts_a_number = rest[:1].isdigit() and fields[-1].startswith(" ")
    aligned = all(field[-1:].strip() for field in fields) and not cuts_a_number
    if (
        not all(map(str.strip, fields))
        or any(map(str.strip, gaps))
        or (rest.strip() and not aligned)
    ):
        raise ValueError(
            f"expected {len(starts)} fields of width {format.width}, "
            f"but found {quoted(line.strip())}"
        )
    return [field.strip() for field in fields]


def _read_indices(
    lines: Iterator[Line], format: _Format, total: int, largest: int, what: str
) -> tuple[np.ndarray, np.ndarray]:
    """Zero-based indices, and the line of each."""
    numbers = Numbers()
    indices, line_numbers = np.empty((2, total), np.int64)
    for k, (line, text) in enumerate(_fields(lines, format, total)):
        index = numbers.integer(text, line, f"a {what}")
        if not 1 <= index <= largest:
            raise ValueError(f"line {line}: {what} {text} is outside the range 1 to {largest}")
        indices[k], line_numbers[k] = index - 1, line
    return indices, line_numbers


def _read_columns(lines: Iterator[Line], format: _Format, n: int, entries: int) -> np.ndarray:
    """The column of each entry, from the column pointers."""
    pointers, line_numbers = _read_indices(lines, format, n + 1, entries + 1, "column pointer")
    wrong = np.diff(pointers, prepend=0) < 0
    wrong[0] |= pointers[0] != 0
    wrong[-1] |= pointers[-1] != entries
    if wrong.any():
        raise ValueError(
            f"line {line_numbers[wrong][0]}: the column pointers must rise from 1 to {entries + 1}"
        )
    return np.repeat(np.arange(n), np.diff(pointers))


def _read_values(
    lines: Iterator[Line], format: _Format, total: int, kind: str
) -> tuple[np.ndarray, np.ndarray]:
    """Real or complex values, and the line of each."""
    parts = 2 if kind[0] == "c" else 1
    numbers = Numbers()
    values, line_numbers = np.empty(parts * total), np.empty(parts * total, np.int64)
    for k, (line, text) in enumerate(_fields(lines, format, parts * total)):
        text = re.sub(r"(?<=[EeDd]) ", "+", text) if " " in text else text  # old style: 1.5E 02
        value = numbers.real(text, line)
        if value and format.decimals and "." not in text and "," not in text:
            raise ValueError(
                f"line {line}: {quoted(text)} has no decimal point, so Fortran would divide it by "
                f"1e{format.decimals} and other readers would not; add the point"
            )
        if format.scale and re.fullmatch(r"[+-]?[\d.]+", text):
            value /= 10.0**format.scale  # on input, kP scales only numbers with no exponent
        values[k], line_numbers[k] = value, line
    numbers.check_decimal_mark()
    return values.view(complex if parts == 2 else float), line_numbers[::parts]
