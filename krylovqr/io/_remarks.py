"""Cut the columns of remarks from the end of a table's lines.

Columns that could hold values, with units or with a slip in them, stay and are refused later.
"""

import re
from itertools import takewhile

from ._headings import VALUE, counts_from, has_words, holds_values
from ._text import Line

_NAME = re.compile(r"\W*(?:remark|note|comment|description|annotation)s?\W*", re.IGNORECASE)
_LETTER = re.compile(r"[^\W\d_deij]", re.IGNORECASE)  # that no number has
_BLANKS = " +"


def without_remarks(lines: list[Line]) -> tuple[list[Line], str | None]:
    """The lines, and the character between their cells if remarks have shown it."""
    words = (word for _, text in lines[:20] for word in re.split(r"\W+", text))
    is_named = any(map(_NAME.fullmatch, words))
    if is_named or any(_LETTER.search(text) for _, text in lines if VALUE.match(text)):
        for separator in ";", "\t", "|", ",", None:
            if cut := _cut(lines, separator):
                return cut, separator
    return lines, None


def _cut(lines: list[Line], separator: str | None) -> list[Line] | None:
    pattern = re.compile(f'"[^"]*"|({re.escape(separator) if separator else _BLANKS})')
    ends = [[m.start() for m in pattern.finditer(text) if m[1]] + [len(text)] for _, text in lines]
    table = [
        [text[start + 1 : end].strip(' "') for start, end in zip([-1, *own], own, strict=False)]
        for (_, text), own in zip(lines, ends, strict=True)
    ]
    start = next((k for k, cells in enumerate(table) if _values_in(cells)), len(table))
    if start < len(table) and _NAME.fullmatch(table[start][-1]):
        start += 1  # a header whose other names are numbers
    names, rows = table[start - 1] if start else [], table[start:]
    is_named = len(names) > 1 and bool(_NAME.fullmatch(names[-1]))
    if not rows or not (separator or is_named):  # after a blank, a word may as well be a unit
        return None

    width = max(map(_values_in, rows))
    if is_named and separator and width == len(names) == max(map(len, rows)):
        if all(_values_in(cells) == width for cells in rows):
            return None  # numbers, whatever their name
        width -= 1
    is_only_that_column = is_named and width >= len(names) - 1
    if not width or not (is_only_that_column or _are_remarks(rows, width, names)):
        return None
    widths = [width] * len(lines)
    if is_named and _values_in(names):
        widths[start - 1] = len(names)  # or it would pass for a row of values
    elif is_named and (not separator or len(names) == width):  # R does not name its row labels
        widths[start - 1] = len(names) - 1
    return [
        (number, text[: own[min(count, len(own)) - 1]])
        for (number, text), own, count in zip(lines, ends, widths, strict=True)
    ]


def _values_in(cells: list[str]) -> int:
    """How many cells come before the first word, not counting empty ones at their end."""
    leading = takewhile(lambda cell: not cell or holds_values(cell), cells)
    return max((k for k, cell in enumerate(leading, 1) if cell), default=0)


def _are_remarks(rows: list[list[str]], width: int, names: list[str]) -> bool:
    """Whether each column beyond ``width`` that has a name or any text holds mostly words."""
    labels = [cells[0] for cells in rows]
    if len(names) == width and (counts_from(0, labels) or counts_from(1, labels)):
        return False  # the name that is missing could be the row labels'
    if len(names) <= width and not any(len(cells) > width for cells in rows[1:]):
        return False  # the first row could be a title
    named = (k for k, name in enumerate(names[width:]) if name and not _NAME.fullmatch(name))
    columns: dict[int, list[bool]] = {k: [] for k in named}
    for cells in rows:
        for k, cell in enumerate(cells[width:] if _values_in(cells) == width else []):
            if cell:
                columns.setdefault(k, []).append(has_words(cell) and not VALUE.match(cell))
    return bool(columns) and all(2 * sum(words) > len(words) for words in columns.values())
