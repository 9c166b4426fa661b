"""Tell the values of a table from what stands around them: titles, names and row numbers."""

import re

from ._text import Line, quoted

Row = tuple[int, list[str]]  # the number of a line, and its cells

_MISSING = r"(?:[+-]?(?:nan|inf|infinity)|n/?a|null|none|true|false|-+|\?|#[A-Z/0]+[!?]|#N/A)"
# A cell that begins like a value, even if it is a bad one.
VALUE = re.compile(rf"[\W_]*\d|\s*\"?{_MISSING}\"?\s*(?:$|[,;|\s])", re.IGNORECASE)
_LETTERS_OF_VALUES = re.compile(
    rf"(?<=[\d.])(?:[edq][+-]?\d| ?(?:im|[ij])\b)|(?<!\w){_MISSING}(?!\w)", re.IGNORECASE
)
_DATE = re.compile(r"\d{4}-\d\d-\d\d|\d\d?/\d\d?/\d{4}|\d\d?\.\d\d?\.\d{4}")
_ENDS_IN_DECIMAL = re.compile(r"[^=:]*[.,]\d+")  # "O.5" and "about 1.5", but not "t = 1.5"
UNNAMED = re.compile(r"|Unnamed:\d+(?:\.\d+)?|\.\.\.\d+")  # as pandas and readr name them


def count_headings(lines: list[Line]) -> int:
    """How many lines come before the first row of values."""
    start = next((k for k, (_, line) in enumerate(lines) if holds_values(line)), None)
    if start is None:
        worded = [line for line in lines if VALUE.match(line[1])]
        number, text = (worded or lines or [(1, "")])[-1]
        lack = "holds only numbers" if worded else "starts with a number"
        raise ValueError(f"no row of the file {lack}; line {number} is {quoted(text)}")
    if start + 1 < len(lines) and _numbers_the_columns(lines[start][1], lines[start + 1][1]):
        return start + 1
    return start


def holds_values(line: str) -> bool:
    if not (value := VALUE.match(line)):
        return False
    return not value[0][-1].isdigit() or not has_words(line)


def has_words(text: str) -> bool:
    return bool(re.search(r"[^\W\d_]", _LETTERS_OF_VALUES.sub("", text)) or _DATE.match(text))


def _numbers_the_columns(line: str, next_line: str) -> bool:
    """Whether this is the header, ",0,1" or "0  1", that pandas writes above its row numbers."""
    first, *names = re.split(r"[,;\t]", line)
    if not names:
        first, names, below = "", line.split(), next_line.split()
        if len(below) != len(names) + 1 or not below[0].isdecimal():
            return False
    return not first and counts_from(0, names)


def counts_from(base: int, cells: list[str]) -> bool:
    return all(cell == str(k) for k, cell in enumerate(cells, base))


def without_row_numbers(rows: list[Row], names: list[str], is_label: bool) -> list[Row]:
    """Blank the unnamed first columns that pandas counts from 0, and R from 1.

    ``is_label`` says that the layout shows the first column to have no name.
    """
    width = len(rows[0][1])
    if width < 2:
        return rows
    if len(names) == width - 1 and is_label:
        names = ["", *names]
    unnamed = next((k for k, name in enumerate(names) if not UNNAMED.fullmatch(name)), 0)
    for k in range(min(unnamed, width - 1) or is_label):
        labels = [cells[k] if k < len(cells) else "" for _, cells in rows]
        if not any(labels):
            break
        if not (counts_from(0, labels) or counts_from(1, labels)):
            raise _values_or_labels(rows)
        rows = [(line, [*cells[:k], "", *cells[k + 1 :]]) for line, cells in rows]
    if unnamed or is_label or len(names) == width or len(rows) < 2:
        return rows

    # Only the spelling is left to go by: whole numbers, beside columns of fractions.
    labels, others = [cells[0] for _, cells in rows], [c for _, cells in rows for c in cells[1:]]
    counts = counts_from(0, labels) or counts_from(1, labels)
    fractions = [not cell.lstrip("+-").isdecimal() for cell in others if cell]
    if len(names) == width - 1:
        if counts and any(fractions):
            return [(line, ["", *cells[1:]]) for line, cells in rows]
        distinct = all(map(str.isdecimal, labels)) and len(set(labels)) == len(labels)
        if distinct and (any(fractions) or labels == sorted(labels, key=float)):
            raise _values_or_labels(rows)
    elif len(rows) > 2 and counts and fractions and all(fractions):
        raise _values_or_labels(rows)
    return rows


def _values_or_labels(rows: list[Row]) -> ValueError:
    return ValueError(
        f"line {rows[0][0]}: the first column has no name, so it could hold values or row labels; "
        "name it or remove it"
    )


def check_headings(rows: list[Row], headings: list[Row], separator: str | None) -> None:
    """Refuse a line at the top that could be either values or a heading."""
    (line, first), rest = rows[0], rows[1:]
    counts = len(first) > 1 and counts_from(0, first)
    if counts and rest and not headings and all("." in c for _, cells in rest for c in cells):
        raise ValueError(
            f"line {line}: {quoted((separator or ' ').join(first))} could be values or column "
            "numbers; remove the row, or write it with decimal points"
        )
    patterns = set()
    for line, cells in reversed(headings):
        cells = [cell for cell in cells if not UNNAMED.fullmatch(cell)]
        cells = [" ".join(cells)] if len(first) == 1 or not cells else cells
        begins_with_number = bool(VALUE.match(cells[0]))
        pattern = re.sub(r"[\d.+-]", "", " ".join(cells))  # rows of values with units are alike
        if pattern in patterns or _may_be_mistyped(cells, first, line == headings[-1][0]):
            culprit = next(filter(has_words, cells), cells[0])
            raise ValueError(
                f"line {line}: {quoted(culprit)} is not a number; if the line is a heading, "
                "start it with '#'"
            )
        if not begins_with_number:
            break
        patterns.add(pattern)


def _may_be_mistyped(cells: list[str], first_row: list[str], is_last: bool) -> bool:
    """Whether a heading could be a row of values with a slip or a remark in it."""
    width = len(first_row)
    if not VALUE.match(cells[0]):
        if width == 1:
            return is_last and bool(_ENDS_IN_DECIMAL.fullmatch(cells[0]))
        return is_last and len(cells) == width and all(map(holds_values, cells[1:]))
    if not any(map(has_words, cells)):
        return False  # pandas names its columns 0, 1, ...
    if width > 1:
        numbers = sum(map(holds_values, cells))
        return numbers >= width or (numbers > 0 and len(cells) == width)
    # "3D loads" and "2024 heat loads" are titles; so is "50Hz", unless the values are whole too.
    if re.match(r"\d+[^\W\d]+ +[^\W\d]{2}|\d+ +[^\W\d]{2,} +\w", cells[0]) or _DATE.match(cells[0]):
        return False
    return not re.match(r"\d+[ _-]?[^\W\d]{2}", cells[0]) or first_row[0].lstrip("+-").isdecimal()
