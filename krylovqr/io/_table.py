"""Columns of numbers, as spreadsheets, data frames and scripts write them."""

import csv
import re

import numpy as np

from ._text import Line, Numbers, numbered_lines, quoted

Row = tuple[int, list[str]]  # the number of a line, and its cells

_MISSING = r"(?:[+-]?(?:nan|inf|infinity)|n/?a|null|none|true|false|-+|\?|#[A-Z/0]+[!?]|#N/A)"
# A cell that is meant as a value, even if it is a bad one. It is never skipped as a heading.
_VALUE = re.compile(rf"[\W_]*\d|\s*\"?{_MISSING}\"?\s*(?:$|[,;|\s])", re.IGNORECASE)
_COMMENT = re.compile(r"(?:^\s*|\s)(?:#(?!N/A|[A-Z/0]+[!?])|//)|^\s*[%!]|\s%\s*\w")
_RULE = re.compile(r"[\s,;|\"]*|[\s|+:]*[-=]{3}[-=\s|+:]*|```\w*")  # empty, or only decoration
_MAY_BE_DECIMAL_COMMA = re.compile(r"[+-]?\d+(,\d+([eEdD][+-]?\d+)?)?")
_MAY_BE_GROUPED = re.compile(r"[+-]?\d{1,3}(?:(?:[ ,]\d{3})*\.|(?:[ .]\d{3})*,)\d+")  # 1,234.5
_BLANK_GROUPED = re.compile(r"[+-]?\d{1,3}(?: \d{3})+(?:[.,]\d+)?")  # 1 234.5
_TWO_NUMBERS = re.compile(r"[\d.] +[+-]?[\d.]+(?![\d.]*[ij])")  # but not 1 +2j
_ENDS_IN_DECIMAL = re.compile(r"[^=:]*[.,]\d+")  # "O.5" and "about 1.5", but not "t = 1.5"


def read_table(content: bytes) -> np.ndarray:
    """Read one column per right-hand side, under any title and column names."""
    lines = _data_lines(content)
    start = next((k for k, (_, line) in enumerate(lines) if _VALUE.match(line)), None)
    if start is None:
        first = f"; line {lines[-1][0]} is {quoted(lines[-1][1])}" if lines else ""
        raise ValueError(f"no row of the file starts with a number{first}")
    start += _names_unnamed_columns(lines[start][1]) and start + 1 < len(lines)
    headings, body = lines[:start], lines[start:]
    separator = _find_separator(body, headings)
    rows = [_split(line, separator) for line in body]
    names = _split(headings[-1], separator) if headings else (0, [])
    _check_thousands(body, rows, names[1])
    rows = _without_row_numbers(rows, names[1], body[0][1])
    rows = _without_spacers(rows, names[1])
    _check_headings(rows, names, separator)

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


def _data_lines(content: bytes) -> list[Line]:
    lines = []
    for number, line in numbered_lines(content):
        if comment := _COMMENT.search(line):
            line = line[: comment.start()]
        if not _RULE.fullmatch(line):
            lines.append((number, line.strip(" ")))
    return lines


def _names_unnamed_columns(line: str) -> bool:
    """Whether this is the header ",0,1" that pandas writes for columns with no names."""
    first, *names = re.split(r"[,;\t]", line)
    return not first and bool(names) and names == [str(k) for k in range(len(names))]


def _find_separator(body: list[Line], headings: list[Line]) -> str | None:
    """The character between cells, or None for any run of blanks."""
    texts = [text for _, text in body]
    names = headings[-1][1] if headings else ""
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


def _without_row_numbers(rows: list[Row], names: list[str], first_row: str) -> list[Row]:
    """Blank the unnamed first column that pandas counts from 0, and R from 1."""
    from_r = re.match(r'"1"[^"]+$', first_row) and len(names) == len(rows[0][1]) - 1
    if from_r or (len(names) > 1 and not names[0]):
        labels = [cells[0] for _, cells in rows]
        if any(labels == [str(k + base) for k in range(len(rows))] for base in (0, 1)):
            return [(line, ["", *cells[1:]]) for line, cells in rows]
        if any(labels):
            raise ValueError(
                f"line {rows[0][0]}: the first column has no name, so it could hold values or "
                "row labels; name it or remove it"
            )
    return rows


def _without_spacers(rows: list[Row], names: list[str]) -> list[Row]:
    """Drop the columns that have neither a value nor a name."""
    used = {k for _, cells in rows for k, cell in enumerate(cells) if cell} or {0}
    if len(names) == len(rows[0][1]) and sum(map(bool, names)) > len(used):
        used |= {k for k, name in enumerate(names) if name}
    return [(line, [cell for k, cell in enumerate(cells) if k in used]) for line, cells in rows]


def _check_headings(rows: list[Row], names: Row, separator: str | None) -> None:
    """Refuse a first row that could be either values or the names of the columns."""
    (line, first), rest = rows[0], rows[1:]
    counts = len(first) > 1 and first == [str(k) for k in range(len(first))]
    if counts and rest and not names[1] and all("." in c for _, cells in rest for c in cells):
        raise ValueError(
            f"line {line}: {quoted((separator or ' ').join(first))} could be values or column "
            "numbers; remove the row, or write it with decimal points"
        )
    line, cells = names[0], [cell for cell in names[1] if cell]
    if len(first) == 1:
        cells = [" ".join(cells)]
        mistyped = bool(_ENDS_IN_DECIMAL.fullmatch(cells[0]))
    else:
        mistyped = len(cells) == len(first) and all(_VALUE.match(cell) for cell in cells[1:])
    if mistyped and not _VALUE.match(cells[0]):  # pandas names its columns 0, 1, ...
        raise ValueError(
            f"line {line}: {quoted(cells[0])} is not a number; if the line is a heading, "
            "start it with '#'"
        )
