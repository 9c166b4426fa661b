"""A sparse matrix as the kernels take it, in the storage that multiplies a block fastest."""

import functools
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..arrays import index_type, value_type
from ..memory import memory_size
from ..types import Tall

LINE = 64  # bytes in a cache line
#: Enough slices to tell whether most of a matrix lies on few diagonals.
SAMPLED_SLICES = 100
#: Padding pays while a row's mispredicted end costs more than its entries: in rows of up to so
#: many for one column, whose entries are cheap, and for a few.
ROW_FOR_ONE, ROW_FOR_FEW = 32, 10
#: A matrix that takes more than this share of the memory is not copied.
MOST_MEMORY = 1 / 16


class Diagonals(NamedTuple):
    """Where the entries go that lie on few diagonals. ``kernels/diagonals.hpp`` has the layout."""

    starts: np.ndarray  # each slice's first diagonal
    slots: np.ndarray  # each entry's diagonal within its slice
    columns: np.ndarray  # each diagonal's first
    skipped: np.ndarray  # the entries on diagonals above each slice


class Pattern:
    """The layouts that suit a matrix, which serve all values and precisions of its pattern."""

    def __init__(self, kernels: Any, A: Any) -> None:
        index = index_type(A.nnz, *A.shape)
        self.kernels, (self.rows, self.columns), self.entries = kernels, A.shape, A.nnz
        self.indices = np.ascontiguousarray(A.indptr, index), np.ascontiguousarray(A.indices, index)
        self.compiled = kernels.Matrix(*self.indices, np.empty(0))

    @functools.cached_property
    def diagonals(self) -> Diagonals | None:
        """None unless most slices of rows lie on few."""
        height = self.kernels.SLICE_ROWS
        sample = self._diagonal_counts(self.rows // height // SAMPLED_SLICES | 1, None)
        if 2 * np.count_nonzero(sample) <= len(sample):
            return None
        slots = np.empty(self.entries, np.uint8)
        counts = self._diagonal_counts(1, slots)
        starts, skipped = (
            _starts(counts),
            _starts(np.diff(self.indices[0][::height]) * (counts > 0)),
        )
        columns = np.empty(starts[-1], np.int64)
        self.compiled.diagonal_columns(starts, slots, columns)
        return Diagonals(starts, slots, columns, skipped)

    @functools.cached_property
    def padding(self) -> tuple[np.ndarray, np.ndarray]:
        """The starts and columns of the slices whose rows are of similar lengths."""
        lengths = np.empty(self.rows // self.kernels.PADDED_ROWS, np.int64)
        self.compiled.padded_lengths(lengths)
        starts = _starts(lengths)
        entries = starts[-1] * self.kernels.PADDED_ROWS
        columns = np.empty(entries + self.kernels.ENTRIES_AHEAD, np.int32)
        columns[entries:] = 0
        self.compiled.padded_columns(starts, columns)
        return starts, columns

    @functools.cached_property
    def reach(self) -> int:
        return self.compiled.reach()

    def _diagonal_counts(self, stride: int, slots: np.ndarray | None) -> np.ndarray:
        counts = np.empty(len(range(0, self.rows // self.kernels.SLICE_ROWS, stride)), np.int64)
        self.compiled.count_diagonals(self.columns, stride, counts, slots)
        return counts


class CpuMatrix:
    """CSR, sharing the user's arrays where it can. A real one may get a copy on first use."""

    def __init__(self, kernels: Any, A: Any, dtype: np.dtype, like: "CpuMatrix | None") -> None:
        self.kernels = kernels
        self.pattern: Pattern = like.pattern if like else Pattern(kernels, A)
        self.rows, self.dtype = A.shape[0], value_type(A.dtype, dtype)
        self.given = np.ascontiguousarray(A.data, None if A.dtype.char in "fdFD" else self.dtype)
        index_bytes = sum(array.nbytes for array in self.pattern.indices)
        self.nbytes = index_bytes + A.nnz * self.dtype.itemsize
        has_short_rows = A.nnz < ROW_FOR_FEW * self.rows
        self.padded_bytes = kernels.PADDED_BYTES if has_short_rows else self.dtype.itemsize
        self.may_copy = self.dtype.kind == "f" and self.nbytes < MOST_MEMORY * memory_size()
        has_small_indices = self.pattern.indices[1].dtype == np.int32
        self.may_pad = self.may_copy and has_small_indices and A.nnz < ROW_FOR_ONE * self.rows

    def compiled_for(self, X: Tall) -> Any:
        if self.may_copy and self.by_diagonals:
            return self.by_diagonals
        is_narrow = X.shape[-1] * X.itemsize <= self.padded_bytes
        return self.padded if self.may_pad and is_narrow else self.by_rows

    @functools.cached_property
    def by_rows(self) -> Any:
        return self.kernels.Matrix(
            *self.pattern.indices, converted(self.kernels, self.given, self.dtype)
        )

    @functools.cached_property
    def by_diagonals(self) -> Any:
        """A copy, made straight from the precision that was given; None if the pattern has none."""
        if (layout := self.pattern.diagonals) is None:
            return None
        values = self._values(layout.starts[-1] * self.kernels.SLICE_ROWS)
        rest = self._values(self.pattern.entries - layout.skipped[-1])
        given = self.kernels.Matrix(*self.pattern.indices, self.given)
        return given.with_diagonals(*layout, values, rest)

    @functools.cached_property
    def padded(self) -> Any:
        starts, columns = self.pattern.padding
        values = self._values(starts[-1] * self.kernels.PADDED_ROWS)
        return self.by_rows.with_padding(starts, columns, values)

    def levels_in_cache(self, block_bytes: int, threads: int) -> int:
        """How many successive products can share one pass over the rows."""
        row_bytes = (self.nbytes + 3 * block_bytes) / max(self.rows, 1)
        share = _last_level_cache() / 2 / threads
        return max(1, min(int(share / (row_bytes * (self.pattern.reach + 256))), 16))

    def _values(self, count: int) -> np.ndarray:
        return aligned(count * self.dtype.itemsize).view(self.dtype)


def converted(kernels: Any, values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """A vector in another precision, on all threads. It is not copied if it has that already."""
    if values.dtype == dtype:
        return values
    out = np.empty(len(values), dtype)
    kernels.copy(values[:, None], out[:, None])
    return out


def _starts(counts: np.ndarray) -> np.ndarray:
    starts = np.zeros(len(counts) + 1, np.int64)
    counts.cumsum(out=starts[1:])
    return starts


def aligned(size: int) -> np.ndarray:
    """So many bytes, from the start of a cache line."""
    memory = np.empty(size + LINE, np.uint8)
    return memory[-memory.ctypes.data % LINE :][:size]


@functools.cache
def _last_level_cache() -> int:
    """Its size in bytes; a virtual machine may report far more than it gets."""
    try:
        sizes = Path("/sys/devices/system/cpu/cpu0/cache").glob("index*/size")
        return min(max(int(size.read_text().rstrip("K\n")) for size in sizes) << 10, 32 << 20)
    except (OSError, ValueError):
        return 8 << 20
