"""Matrix Market files: SciPy's reader for those shown to be clean, and a careful one for the rest.

SciPy's reader ignores whatever follows the part of a line that it understands, and can crash on a
damaged file. So it never sees a line that has not been checked.
"""

import io
import mmap
import re
from array import array
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.io
from scipy import sparse

from ._clean_lines import count_clean_lines
from ._entries import SYMMETRIES, Entries, assemble, breaks_symmetry
from ._limits import require_size
from ._source import Source
from ._text import Line, Numbers, numbered_lines, on_line, quoted

BANNER = re.compile(r"[\s\"]*%+\s*Matrix ?Market\s+(?=matrix\b|vector\b)", re.IGNORECASE)

_VALUES_PER_ENTRY = {
    "real": 1,
    "double": 1,
    "integer": 1,
    "unsigned-integer": 1,
    "complex": 2,
    "pattern": 0,
}
_CLEAN_HEADER = re.compile(
    rb"%%MatrixMarket[ \t]+(?i:matrix)[ -~\t]*\r?\n"
    rb"(?:(?:%[^\0\r\n]*)?\r?\n)*+"
    rb"[ \t]*\d+(?:[ \t]+\d+){1,2}[ \t]*\r?\n"
)
# Not a comment: a spreadsheet's #N/A, #NUM! or 5%.
_COMMENT = re.compile(r"(?<![\d.])%|%(?=\s*[^\W\d])|[#!](?![A-Z/0]+[!?]?\s*$)|//")
_SEPARATED = re.compile(r"[\d.]+\s*([,;])")


@dataclass(frozen=True)
class _Header:
    indices: int  # per entry: 2 in a coordinate matrix, 1 in a coordinate vector, 0 in an array
    field: str
    symmetry: str
    shape: tuple[int, int]
    entries: int
    line: int

    @property
    def values(self) -> int:
        return _VALUES_PER_ENTRY[self.field]

    @property
    def holds_integers(self) -> bool:
        return self.field.endswith("integer")


def read_matrix_market(source: Source) -> np.ndarray | sparse.csr_array:
    """Read a Matrix Market file of any object, layout, field and symmetry."""
    matrix = _read_if_clean(source)
    return _read_carefully(source.content[:]) if matrix is None else matrix


def _read_if_clean(source: Source) -> np.ndarray | sparse.csr_array | None:
    """Read with SciPy, or return None if its answer could not be trusted."""
    content = source.content
    if not (match := _CLEAN_HEADER.match(content)):
        return None
    header = _parse_header(numbered_lines(match[0]))
    if header.holds_integers and header.symmetry == "skew-symmetric":
        return None  # SciPy negates in the integer type, which can overflow
    fractions = not header.holds_integers
    lines = count_clean_lines(content, match.end(), header.indices, header.values, fractions)
    if lines is not None and lines < header.entries:
        raise _truncated(header, lines)
    if not lines or lines != header.entries:
        return None
    try:
        matrix = scipy.io.mmread(_for_scipy(source), spmatrix=False)
    except (ValueError, OverflowError):
        return None
    matrix = matrix.astype(np.result_type(matrix.dtype, float), copy=False)
    if not np.isfinite(matrix.data if sparse.issparse(matrix) else matrix).all():
        return None
    if header.symmetry == "general":
        return matrix.tocsr() if sparse.issparse(matrix) else matrix
    A = sparse.csr_array(matrix)
    may_list_both_triangles = sparse.issparse(matrix) and A.nnz < matrix.nnz
    if may_list_both_triangles or breaks_symmetry(A.diagonal(), header.symmetry).any():
        return None
    return A


def _for_scipy(source: Source) -> str | io.BytesIO:
    """The path, which is quickest, if SciPy would find the checked text there; else a stream."""
    content, path = source.content, str(source.path)
    # SciPy reads past the end of a last line that has trailing blanks and no newline.
    ends_safely = content[-1:] in b"\n0123456789"
    plain_name = path.isascii() and not path.endswith((".gz", ".bz2"))
    if isinstance(content, mmap.mmap) and plain_name and ends_safely:
        return path
    return io.BytesIO(content[:] if ends_safely else content[:] + b"\n")


def _read_carefully(content: bytes) -> np.ndarray | sparse.csr_array:
    lines = numbered_lines(content)
    header = _parse_header(lines)
    room = content.count(b"\n") + content.count(b"\r") - content.count(b"\r\n") + 1 - header.line
    if room < header.entries:
        raise _truncated(header, room)
    coordinates, values, line_numbers = _parse_entries(_data_lines(lines), header)

    (m, n), found = header.shape, len(values)
    in_full = not header.indices and found == m * n
    if found < header.entries:
        raise _truncated(header, found)
    if found > header.entries and not in_full:
        raise ValueError(
            f"line {line_numbers[header.entries]}: the file has {found:,} entries, "
            f"but line {header.line} announces {header.entries:,}"
        )
    if header.indices == 1:
        i, j = coordinates, np.zeros_like(coordinates)
    elif header.indices:
        i, j = coordinates.reshape(-1, 2).T
    elif header.symmetry == "general":
        return values.reshape(header.shape, order="F")
    elif in_full:
        j, i = np.divmod(np.arange(found), m)
    else:  # the lower triangle, by columns
        j, i = np.triu_indices(n, k=int(header.symmetry == "skew-symmetric"))
    return assemble(Entries(i, j, values, line_numbers), header.shape, header.symmetry)


def _truncated(header: _Header, found: int) -> ValueError:
    return ValueError(
        f"line {header.line} announces {header.entries:,} entries, one to a line, but no more than "
        f"{found:,} follow; the file is truncated or its header is wrong"
    )


def _data_lines(lines: Iterator[Line]) -> Iterator[tuple[int, list[str]]]:
    """The fields of each line that has any."""
    for number, line in lines:
        if comment := _COMMENT.search(line):
            line = line[: comment.start()]
        line = line.strip(" \t,;")
        # The mark after the first index separates the fields. Any other comma is a decimal one.
        separator = _SEPARATED.match(line)
        if separator and (separator[1] == ";" or line.count(",") > 1 or " " in separator[0]):
            line = line.replace(separator[1], " ")
        if fields := line.split():
            yield number, fields


def _parse_header(lines: Iterator[Line]) -> _Header:
    """Consume the lines up to and including the one with the sizes."""
    for number, line in lines:
        if match := BANNER.match(line):
            with on_line(number):
                kind, layout, field, symmetry = _parse_banner(line[match.end() :])
            break
    else:
        raise ValueError("line 1: expected a banner that starts with '%%MatrixMarket matrix'")

    number, fields = next(_data_lines(lines), (number + 1, []))
    names = ["rows", "columns", "entries"][: 3 if layout == "coordinate" else 2]
    fields = " ".join(fields).replace(",", " ").split()
    sizes = [Numbers().integer(text, number, "a size") for text in fields]
    indices = 2 if layout == "coordinate" else 0
    if kind == "vector" and 0 < len(sizes) < len(names):
        # One column is understood. With no count of entries, a cut would show only if all are due.
        indices, sizes = indices // 2, [sizes[0], 1, sizes[-1]][: len(names)]
    with on_line(number):
        if len(sizes) != len(names) or min(sizes) < 0:
            found = quoted(" ".join(fields)) if fields else "the end of a truncated file"
            raise ValueError(f"expected the numbers of {', '.join(names)}, but found {found}")
        m, n = sizes[:2]
        if symmetry != "general" and m != n:
            raise ValueError(f"a {symmetry} matrix must be square, not {m} x {n}")
        entries = sizes[2] if layout == "coordinate" else _array_entries(m, n, symmetry)
        require_size((m, n), entries)
    return _Header(indices, field, symmetry, (m, n), entries, number)


def _parse_banner(text: str) -> list[str]:
    words = text.lower().strip(' \t,;"').split()
    if words[:1] == ["vector"] and len(words) == 3:
        words.append("general")
    allowed = [("matrix", "vector"), ("coordinate", "array"), tuple(_VALUES_PER_ENTRY), SYMMETRIES]
    for word, choices in zip(words + [""] * len(allowed), allowed, strict=False):
        if word not in choices:
            found = quoted(word) if word else "nothing"
            raise ValueError(f"the banner has {found} where it needs {' or '.join(choices)}")
    if len(words) > len(allowed) and not _COMMENT.match(words[len(allowed)]):
        raise ValueError(f"the banner ends in the unknown word {quoted(words[len(allowed)])}")
    if words[1:3] == ["array", "pattern"]:
        raise ValueError("an array cannot be a pattern")
    return words[:4]


def _array_entries(m: int, n: int, symmetry: str) -> int:
    if symmetry == "general":
        return m * n
    return n * (n - 1) // 2 if symmetry == "skew-symmetric" else n * (n + 1) // 2


def _parse_entries(
    lines: Iterator[tuple[int, list[str]]], header: _Header
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Zero-based indices (row and column in turn), values, and the line of each entry."""
    numbers = Numbers()
    indices, values, line_numbers = array("q"), array("d"), array("q")
    width = header.indices + header.values
    for line, fields in lines:
        if len(fields) != width:
            raise _wrong_width(header, line, fields)
        for text, size in zip(fields[: header.indices], header.shape, strict=False):
            index = numbers.integer(text, line, "an index")
            if not 1 <= index <= size:
                raise ValueError(f"line {line}: index {text} is outside the range 1 to {size}")
            indices.append(index - 1)
        for text in fields[header.indices :]:
            values.append(numbers.real(text, line))
        if header.holds_integers and not values[-1].is_integer():
            raise ValueError(
                f"line {line}: {quoted(fields[-1])} has a fraction, but the banner says "
                "'integer'; change it to 'real'"
            )
        line_numbers.append(line)
    numbers.check_decimal_mark()
    data = np.array(values) if header.values else np.ones(len(line_numbers))
    data = data.view(complex) if header.field == "complex" else data
    return np.array(indices), data, np.array(line_numbers)


def _wrong_width(header: _Header, line: int, fields: list[str]) -> ValueError:
    width = header.indices + header.values
    advice = ""
    if len(fields) == width + 1 and header.values == 1:
        advice = "; if the last is an imaginary part, the banner must say 'complex'"
    elif len(fields) < width:
        advice = "; the file is truncated or its banner is wrong"
    return ValueError(
        f"line {line}: expected {width} number{'s' * (width > 1)} for an entry of this "
        f"{header.field} matrix, but {quoted(' '.join(fields))} has {len(fields)}{advice}"
    )
