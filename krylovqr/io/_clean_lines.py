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
from os import cpu_count

import numpy as np

_BLOCK_BYTES = 2**21
_MAX_THREADS = 4  # more would queue for the interpreter lock


def count_clean_lines(
    content: bytes | mmap.mmap, start: int, integers: int, reals: int
) -> int | None:
    """Count the lines from `start` on, or return None if one is not clean.

    A clean line has `integers` numbers like -12, then `reals` like -1.5e+3, with blanks between.
    """

    def count(block: slice) -> int | None:
        text = np.frombuffer(content, np.uint8)[block]
        if text[-1] != ord("\n"):
            text = np.append(text, np.uint8(ord("\n")))
        return _count_block(text, integers, reals)

    with ThreadPoolExecutor(min(cpu_count() or 1, _MAX_THREADS)) as pool:
        counts = list(pool.map(count, _blocks(content, start)))
    return None if None in counts else sum(filter(None, counts))


def _blocks(content: bytes | mmap.mmap, start: int) -> Iterator[slice]:
    """Runs of whole lines, without the blank ones at the end."""
    tail = content[max(start, len(content) - 256) :]
    end = len(content) - len(tail) + len(tail.rstrip(b" \r\n"))
    while start < end:
        stop = content.find(b"\n", start + _BLOCK_BYTES, end) + 1 or end
        yield slice(start, stop)
        start = stop


def _count_block(text: np.ndarray, integers: int, reals: int) -> int | None:
    flags = np.zeros(len(text) // 64 * 64 + 64, bool)
    matches = flags[: len(text)]

    def stream(characters: bytes) -> np.ndarray:
        bits = np.zeros(len(flags) // 64, "<u8")
        for character in characters:
            np.equal(text, character, out=matches)
            if matches.any():
                bits |= np.packbits(flags, bitorder="little").view("<u8")
        return bits

    np.less(np.subtract(text, ord("0"), out=matches.view(np.uint8)), 10, out=matches)
    digit = np.packbits(flags, bitorder="little").view("<u8")
    newline, blank, minus = stream(b"\n"), stream(b" \t"), stream(b"-")
    if reals:
        point, letter, sign = stream(b"."), stream(b"eE"), minus | stream(b"+")

    cursors = _advance(newline)
    cursors[0] |= 1
    cursors = _skip_run(cursors, blank)
    for field in range(integers + reals):
        if field > 0:
            cursors = _skip_run(cursors & blank, blank)
        cursors = _skip_one(cursors, minus)
        if field < integers:
            cursors = _skip_run(cursors & digit, digit)
        else:
            whole = _skip_one(_skip_run(cursors & digit, digit), point)  # 1, 1. and 1.5
            cursors = _skip_run(whole | _advance(cursors & point) & digit, digit)  # and .5
            exponent = _skip_one(_advance(cursors & letter), sign)
            cursors = cursors & ~letter | _skip_run(exponent & digit, digit)
    cursors = _skip_one(_skip_run(cursors, blank), stream(b"\r"))
    return None if (newline & ~cursors).any() else int(np.bitwise_count(newline).sum())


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
    return total & ~characters
