"""Columns of numbers, as spreadsheets, data frames and scripts write them."""

import csv
import re

import numpy as np

from ._headings import UNNAMED, Row, check_headings, count_headings, without_row_numbers
from ._remarks import without_remarks
from ._text import Line, Numbers, numbered_lines, quoted

_COMMENT = re.compile(r"(?:^\s*|\s)(?:#(?!N/A|[A-Z/0]+[!?])|//)|^\s*[%!]|\s%\s*\w")
_RULE = re.compile(r"[\s,;|\"]*|[\s|+:]*[-=]{3}[-=\s|+:]*|```\w*")  # empty, or only decoration
_MAY_BE_DECIMAL_COMMA = re.compile(r"[+-]?\d+(,\d+([eEdD][+-]?\d+)?)?")
_MAY_BE_GROUPED = re.compile(r"[+-]?\d{1,3}(?:(?:[ ,]\d{3})*\.|(?:[ .]\d{3})*,)\d+")  # 1,234.5
_BLANK_GROUPED = re.compile(r"[+-]?\d{1,3}(?: \d{3})+(?:[.,]\d+)?")  # 1 234.5
_TWO_NUMBERS = re.compile(r"[\d.] +[+-]?[\d.]+(?![\d.]*[ij])")  # but not 1 +2j
_NAMES_IN_COMMENT = re.compile(r"[#%] ?(\S+,\S+|(?:\w\d*, )+\w\d*)")  # but not "# loads, kN"
_EXPONENTIAL = re.compile(r"[+-]?\d\.\d+e[+-]\d+")


def read_table(content: bytes) -> np.ndarray:
    """Read one column per right-hand side, under any title and column names."""
    return values_of(_without_hypre_indices(read_cells(content)[1]))


def read_cells(content: bytes, *, triplets: bool = False) -> tuple[list[str], list[Row]]:
    """The cells of the last heading, and the rows of values.

    In ``triplets``, whole numbers in the first of three columns are expected, and are no labels.
    """
    texts = dict(numbered_lines(content))
    lines, separator = without_remarks(_data_lines(texts))
    start = count_headings(lines)
    top, body = lines[:start], lines[start:]
    header = top[-1] if top else _commented_header(texts, body)
    separator = separator or _find_separator(body, header[1])
    rows = [_split(line, separator) for line in body]
    headings = [_split((k, text.replace("Unnamed: ", "Unnamed:")), separator) for k, text in top]
    names = headings[-1][1] if headings else _split(header, separator)[1] * bool(header[1])
    if not triplets:
        _check_thousands(body, rows, names)
    may_have_labels = len(rows[0][1]) > 3 if triplets else _hypre_range(rows) is None
    if may_have_labels:
        # pandas gives the name of its labels a line of its own, under the header.
        above = top[-2:] if len(names) == 1 and separator is None else top[-1:]
        header_text = texts[above[0][0]] if above else ""
        is_label = _shows_row_labels(header_text, texts[body[0][0]], names, rows[0][1], separator)
        if is_label and separator is None:
            names = names[: len(rows[0][1]) - 1]  # a name of several words was split
        rows = without_row_numbers(rows, names, is_label)
    rows = _without_spacers(rows, names)
    check_headings(rows, headings, separator)
    return names[-len(rows[0][1]) :], rows


def values_of(rows: list[Row]) -> np.ndarray:
    """The real or complex numbers in rows that must all be full."""
    numbers, width = Numbers(), len(rows[0][1])
    values = []
    for line, cells in rows:
        if len(cells) != width:
            raise ValueError(
                f"line {line}: found {len(cells)} values, but line {rows[0][0]} has {width}"
            )
        if "" in cells:
            raise ValueError(f"line {line}: column {cells.index('') + 1} is empty")
        values.append([numbers.real_or_complex(cell, line) for cell in cells])
    numbers.check_decimal_mark()
    return np.array(values)


def _data_lines(texts: dict[int, str]) -> list[Line]:
    lines = []
    for number, line in texts.items():
        if comment := _COMMENT.search(line):
            line = line[: comment.start()]
        if not _RULE.fullmatch(line):
            lines.append((number, line.strip(" ")))
    return lines


def _commented_header(texts: dict[int, str], body: list[Line]) -> Line:
    """The names that `numpy.savetxt` puts in a comment, if there is one for each cell."""
    number = body[0][0] - 1
    match = _NAMES_IN_COMMENT.fullmatch(texts.get(number, "").strip()[:1000])
    fits = match and all(text.count(",") == match[1].count(",") for _, text in body)
    return number, match[1] if match and fits else ""


def _find_separator(body: list[Line], names: str) -> str | None:
    """The character between cells, or None for any run of blanks."""
    texts = [text for _, text in body]
    for separator in ";|":
        if separator in texts[0]:
            return separator
    if re.search(r"(?<!,)\t", texts[0]):
        # Tabs that only align the columns come in varying numbers, or mixed with blanks.
        varying = len({text.count("\t") for text in texts}) > 1 and any("\t\t" in t for t in texts)
        cells = (cell for text in texts for cell in text.split("\t"))
        mixed = any(_TWO_NUMBERS.search(c) and not _BLANK_GROUPED.fullmatch(c) for c in cells)
        return None if varying or mixed else "\t"
    if not any("," in text for text in texts):
        return "," if re.fullmatch(r"\S+ [+-] \S+[ijm]|\".*\"", texts[0]) else None
    if re.search(r"\d\s+[+-]?\d", re.sub(r'".*?"', "", texts[0])):
        return None  # blanks separate the cells, so the commas are inside them
    if all(_MAY_BE_DECIMAL_COMMA.fullmatch(text) for text in texts):
        if names.lower() == "sep=," or len(_split((0, names), ",")[1]) == 2:
            return ","
        # No program writes the integer 5 as 05, nor leaves a cell out along with its comma.
        if any(re.search(r",0\d", t) for t in texts) or any("," not in t for t in texts[:-1]):
            return None
        number, text = next(line for line in body if "," in line[1])
        raise ValueError(
            f"line {number}: {quoted(text)} could be two columns or one number with a decimal "
            "comma; write decimal points, or name two columns in a header row such as 'b1,b2'"
        )
    return ","


def _split(line: Line, separator: str | None) -> Row:
    number, text = line
    if '"' not in text:
        return number, [cell.strip() for cell in text.split(separator)]
    try:
        cells = next(csv.reader([text], delimiter=separator or " ", skipinitialspace=True))
    except csv.Error as error:
        raise ValueError(f"line {number}: {error}") from None
    return number, [cell.strip() for cell in cells]


def _check_thousands(body: list[Line], rows: list[Row], names: list[str]) -> None:
    """Refuse rows that have been split into cells, if each could as well be one number."""
    unnamed = any(len(cells) > max(len(names), 1) for _, cells in rows)
    if unnamed and all(_MAY_BE_GROUPED.fullmatch(text) for _, text in body):
        number, text = max(body, key=lambda line: len(line[1]))
        raise ValueError(
            f"line {number}: {quoted(text)} could be several columns or one number with a "
            "thousands separator; remove the separator, or name the columns in a header row"
        )


def _shows_row_labels(
    header: str, first_row: str, names: list[str], cells: list[str], separator: str | None
) -> bool:
    """Whether the layout says that the first column is not one of values."""
    if len(names) != len(cells) and re.match(r'"\d+"[^"]+$', first_row):
        return True  # R quotes its labels, and not its values
    if not cells[0].isdecimal():
        return False
    indent, label_end = (
        len(header) - len(header.lstrip(" ")),
        first_row.find(cells[0]) + len(cells[0]),
    )
    if separator is None and indent >= label_end:
        return True  # pandas leaves the space above its labels blank
    is_no_title = '"' in header or (separator is not None and ", " not in header and len(names) > 1)
    return len(names) == len(cells) - 1 and (is_no_title or names[:1] == ["0"])


def _hypre_range(rows: list[Row]) -> range | None:
    """The indices that the first line announces, if the rest are hypre's "index value" lines."""
    (_, first), rest = rows[0], [cells for _, cells in rows[1:]]
    if len(first) != 2 or not rest or not all(c.isdecimal() and len(c) < 19 for c in first):
        return None
    announced = range(int(first[0]), int(first[1]) + 1)
    for index, cells in enumerate(rest, announced.start):
        if len(cells) != 2 or cells[0] != str(index) or cells[1].lstrip("+-").isdecimal():
            return None
    return announced


def _without_hypre_indices(rows: list[Row]) -> list[Row]:
    """hypre opens a vector with its range of indices, or, if it lists none, with its length."""
    (line, first), rest = rows[0], rows[1:]
    if (announced := _hypre_range(rows)) is not None:
        if announced != range(len(rest)):
            raise ValueError(
                f"line {line}: this looks like rows {first[0]} to {first[1]} of a vector of "
                f"hypre's, with {len(rest):,} values; only a whole one, from row 0, is read"
            )
        return [(line, cells[1:]) for line, cells in rest]
    if (
        rest
        and first == [str(len(rest))]
        and all(_EXPONENTIAL.fullmatch(c[0]) for _, c in rest if c)
    ):
        return rest
    return rows


def _without_spacers(rows: list[Row], names: list[str]) -> list[Row]:
    """Drop the columns that have neither a value nor a name."""
    used = {k for _, cells in rows for k, cell in enumerate(cells) if cell} or {0}
    named = {k for k, name in enumerate(names) if not UNNAMED.fullmatch(name)}
    if len(names) == len(rows[0][1]) and len(named) > len(used):
        used |= named
    return [(line, [cell for k, cell in enumerate(cells) if k in used]) for line, cells in rows]
