"""Check that every line holds just the plain numbers expected of it, as fast as SciPy parses them.

A regular expression would take many times as long. Instead all lines are matched at once, on bit
streams: one bit per byte of text, 64 to a word. A stream of *cursors* has one bit set in each line.
Adding it to the stream of a class of characters carries each cursor past its run of that class.
A cursor that meets the wrong character is dropped, so the text is clean if every newline is
reached. The technique is that of Cameron's Parabix.
"""

import mmap
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from .._backends.threads import usable_cores

_BLOCK_BYTES = 2**22
_MAX_THREADS = 4  # more would queue for the interpreter lock


def count_clean_lines(
    content: bytes | mmap.mmap, start: int, indices: int, values: int, fractions: bool
) -> int | None:
    """Count the lines from `start` on, or return None if one is not clean.

    A clean line has `indices` numbers like 12, then `values` like -12 or, if `fractions` are
    allowed, like -1.5e+3, with blanks between them.
    """

    def count(block: slice) -> int | None:
        return _count_block(_Block(content, block), indices, values, fractions)

    # Freeing one large array teaches glibc to keep that much memory at hand. Otherwise it returns
    # the temporaries to the system after every block, and page faults double the time.
    np.empty(6 * _BLOCK_BYTES, np.uint8)
    blocks = list(_blocks(content, start))
    with ThreadPoolExecutor(min(usable_cores(), _MAX_THREADS)) as pool:
        counts = list((pool.map if len(blocks) > 1 else map)(count, blocks))
    return None if None in counts else sum(filter(None, counts))


def _blocks(content: bytes | mmap.mmap, start: int) -> Iterator[slice]:
    """Runs of whole lines, without the blank ones at the end."""
    tail = content[max(start, len(content) - 256) :]
    end = len(content) - len(tail) + len(tail.rstrip(b" \r\n"))
    while start < end:
        stop = content.find(b"\n", start + _BLOCK_BYTES, end) + 1 or end
        yield slice(start, stop)
        start = stop


class _Block:
    """Some whole lines, as one bit stream for each class of characters."""

    def __init__(self, content: bytes | mmap.mmap, block: slice) -> None:
        self._content, self._span = content, (block.start, block.stop)
        self._text = np.frombuffer(content, np.uint8)[block]
        if self._text[-1] != ord("\n"):
            self._text = np.append(self._text, np.uint8(ord("\n")))
        self._flags = np.empty(len(self._text) // 64 * 64 + 64, np.uint8)
        self._flags[len(self._text) :] = 0
        self._matches = self._flags[: len(self._text)]
        self._nowhere = np.zeros(len(self._flags) // 64, "<u8")

    def digits(self) -> np.ndarray:
        np.subtract(self._text, ord("0"), out=self._matches)  # wraps around below "0"
        np.less(self._matches, 10, out=self._matches.view(bool))
        return self._packed()

    def stream(self, character: bytes) -> np.ndarray:
        if character != b"\n" and self._content.find(character, *self._span) < 0:
            return self._nowhere
        np.equal(self._text, ord(character), out=self._matches.view(bool))
        return self._packed()

    def _packed(self) -> np.ndarray:
        return np.packbits(self._flags, bitorder="little").view("<u8")


def _count_block(block: _Block, indices: int, values: int, fractions: bool) -> int | None:
    stream = block.stream
    digit, newline, minus = block.digits(), stream(b"\n"), stream(b"-")
    blank, sign = stream(b" ") | stream(b"\t"), minus | stream(b"+")
    point, letter = stream(b"."), stream(b"e") | stream(b"E")

    cursors = _advance(newline)
    cursors[0] |= 1
    for field in range(indices + values):
        if field or (cursors & blank).any():
            cursors = _skip_run(cursors & blank if field else cursors, blank)
        if field >= indices:
            cursors = _skip_one(cursors, minus)
        if field < indices or not fractions:
            cursors = _skip_run(cursors & digit, digit)
            continue
        whole = _skip_one(_skip_run(cursors & digit, digit), point)  # 1, 1. and 1.5
        if (bare := cursors & point).any():  # .5
            whole |= _advance(bare) & digit
        cursors = _skip_run(whole, digit)
        if (found := cursors & letter).any():
            exponent = _skip_one(_advance(found), sign)
            cursors = cursors ^ found | _skip_run(exponent & digit, digit)
    if not np.array_equal(cursors, newline):
        cursors = _skip_one(_skip_run(cursors, blank), stream(b"\r"))
    return int(np.bitwise_count(newline).sum()) if np.array_equal(cursors, newline) else None


def _advance(cursors: np.ndarray) -> np.ndarray:
    moved = cursors << 1
    moved[1:] |= cursors[:-1] >> 63
    return moved


def _skip_one(cursors: np.ndarray, characters: np.ndarray) -> np.ndarray:
    """Step over one of `characters`, where there is one."""
    found = cursors & characters
    return cursors ^ found | _advance(found) if found.any() else cursors


def _skip_run(cursors: np.ndarray, characters: np.ndarray) -> np.ndarray:
    """Step over any number of `characters`. A run that fills a whole word drops its cursor."""
    total = cursors + characters
    total[1:] += total[:-1] < characters[:-1]  # the carry into the next word
    total |= characters
    total ^= characters  # total & ~characters, with no temporary
    return total
