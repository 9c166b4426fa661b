"""Text as people and programs save it: encodings, line ends, and spellings of numbers."""

import codecs
import io
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager

from ._source import Source

Line = tuple[int, str]  # its number, from 1, and its text

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # begins like the next but one, so it comes first
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))
_TYPOGRAPHY = _INVISIBLE | str.maketrans("\u2212\u2013\xa0\u2009\u202f\u2019", "--   '")

_NUMBER = re.compile(
    r"(?P<sign>[+-]?)"
    r"(?P<whole>\d*|[1-9]\d{0,2}(?P<group>[ ',.])\d{3}(?:(?P=group)\d{3})*)"
    r"(?:(?P<mark>[.,])(?P<fraction>\d*))?"
    # Fortran writes D for E, and drops the letter to make room for a third digit.
    r"(?:[edq](?P<exponent>[+-]?\d+)|(?P<bare_exponent>[+-]\d{3}))?",
    re.IGNORECASE,
)
_COMMA_MAY_GROUP = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_COMPLEX = re.compile(r"\(?(?:(.*?[\d.,]) ?(?=[+-]))?([+-]?) ?([^ ]*[\d.]) ?(?:[ij]|im)\)?", re.I)


def as_utf8(source: Source) -> Source:
    """Recode UTF-16 and UTF-32. Numbers are the same bytes in every other usual encoding."""
    start = source.content[:256]
    encoding = next((e for mark, e in _BYTE_ORDER_MARKS.items() if start.startswith(mark)), None)
    if encoding is None and b"\0" in start:
        even, odd = start[0::2].count(0), start[1::2].count(0)
        if min(even, odd) > 0 or max(even, odd) < len(start) // 4:
            raise ValueError("this is a binary file of an unknown format")
        encoding = "utf-16-be" if even else "utf-16-le"
    if encoding is None:
        return source
    try:
        return Source(source.path, source.content[:].decode(encoding).encode())
    except UnicodeError as error:
        raise ValueError(f"the {encoding} text is truncated or damaged ({error})") from None


def numbered_lines(content: bytes) -> Iterator[Line]:
    """The lines of UTF-8 or Windows-1252 text, whichever of LF, CRLF and CR ends them."""
    stream = io.TextIOWrapper(io.BytesIO(content), "latin-1")  # one character per byte
    for number, line in enumerate(stream, start=1):
        if not line.isascii() or "\x1a" in line:
            line = _decode(line.encode("latin-1")).translate(_TYPOGRAPHY)
        yield number, line.rstrip("\n")


def _decode(line: bytes) -> str:
    try:
        return line.decode()
    except UnicodeError:
        return line.decode("cp1252", errors="replace")


def quoted(text: str) -> str:
    """A short piece of a file, safe to print."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


@contextmanager
def on_line(number: int) -> Iterator[None]:
    """Name the line in any ValueError."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"line {number}: {error}") from None


class Numbers:
    """Reads the numbers of one file, and checks at the end that they agree on a decimal mark."""

    def __init__(self) -> None:
        self._first_use: dict[str, Line] = {}  # of ".", of ",", and of "?": a comma as in 1,234

    def real(self, text: str, line: int) -> float:
        """The finite real number that `text` spells."""
        try:
            value = float(text.replace("_", "?"))  # Python alone reads 1_0 as ten
            if "." in text and "." not in self._first_use:
                self._first_use["."] = (line, text)
        except ValueError:
            value = self._respelled(text, line)
        if not math.isfinite(value):
            raise ValueError(f"line {line}: {quoted(text)} is not a finite number")
        return value

    def integer(self, text: str, line: int, what: str) -> int:
        """The whole number that `text` spells, as 3, 3.0 or 3e0."""
        if text.isdecimal() and len(text) < 19:
            return int(text)
        value = self.real(text, line)
        if not value.is_integer():
            raise ValueError(f"line {line}: {what} must be an integer, not {quoted(text)}")
        return int(value)

    def real_or_complex(self, text: str, line: int) -> complex:
        """A real number, or a complex one as Python, MATLAB and Julia print it."""
        match = _COMPLEX.fullmatch(text) if text[-1:] in "ijIJm)" and len(text) < 200 else None
        if match is None:
            return self.real(text, line)
        real, sign, imaginary = match.groups()
        return complex(self.real(real or "0", line), self.real(sign + imaginary, line))

    def check_decimal_mark(self) -> None:
        """Raise a ValueError if the commas seen so far could be read in two ways."""
        point, comma, doubtful = map(self._first_use.get, ".,?")
        if point and (clash := comma or doubtful):
            raise ValueError(
                f"line {clash[0]}: {quoted(clash[1])} has a comma, but {quoted(point[1])} on "
                f"line {point[0]} has a point; use one decimal mark and no thousands separator"
            )
        if doubtful and not comma:
            raise ValueError(
                f"line {doubtful[0]}: the comma in {quoted(doubtful[1])} could be a decimal mark "
                "or a thousands separator; use a decimal point and no thousands separator"
            )

    def _respelled(self, text: str, line: int) -> float:
        match = _NUMBER.fullmatch(text)
        if not match or not _is_complete(match):
            raise ValueError(f"line {line}: {quoted(text)} is not a number")
        if mark := match["mark"]:
            use = "?" if _COMMA_MAY_GROUP.fullmatch(text) else mark
            self._first_use.setdefault(use, (line, text))
        whole = match["whole"].replace(match["group"] or " ", "")
        exponent = match["exponent"] or match["bare_exponent"] or "0"
        return float(f"{match['sign']}{whole}.{match['fraction'] or ''}e{exponent}")


def _is_complete(number: re.Match[str]) -> bool:
    """Rule out what the pattern lets through: a lone sign, "1,", "1.234.5" and "1-100"."""
    if not number["fraction"] and (not number["whole"] or number["mark"] == ","):
        return False
    if number["group"] and number["group"] == number["mark"]:
        return False
    return bool(number["mark"] or not number["bare_exponent"])
