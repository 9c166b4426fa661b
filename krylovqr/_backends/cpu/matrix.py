"""A sparse matrix as the kernels take it, in the storage that multiplies a block fastest."""

import functools
from pathlib import Path
from typing import Any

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


class CpuMatrix:
    """CSR, sharing the user's arrays where it can. A real one may get a copy on first use."""

    def __init__(self, kernels: Any, A: Any, dtype: np.dtype) -> None:
        index = index_type(A.nnz, *A.shape)
        arrays = (
            np.ascontiguousarray(A.indptr, index),
            np.ascontiguousarray(A.indices, index),
            np.ascontiguousarray(A.data, value_type(A.dtype, dtype)),
        )
        self.compiled = kernels.Matrix(*arrays)
        self.rows, self.columns = A.shape
        self.dtype, self.nbytes = arrays[2].dtype, sum(array.nbytes for array in arrays)
        self.slice_rows, self.padded_rows = kernels.SLICE_ROWS, kernels.PADDED_ROWS
        self.entries_ahead = kernels.ENTRIES_AHEAD
        has_short_rows = A.nnz < ROW_FOR_FEW * self.rows
        self.padded_bytes = kernels.PADDED_BYTES if has_short_rows else self.dtype.itemsize
        self.may_copy = self.dtype.kind == "f" and self.nbytes < MOST_MEMORY * memory_size()
        self.may_pad = self.may_copy and index == np.int32 and A.nnz < ROW_FOR_ONE * self.rows

    def compiled_for(self, X: Tall) -> Any:
        if self.may_copy and self.by_diagonals:
            return self.by_diagonals
        is_narrow = X.shape[-1] * X.itemsize <= self.padded_bytes
        return self.padded if self.may_pad and is_narrow else self.compiled

    @functools.cached_property
    def by_diagonals(self) -> Any:
        """With a copy of each slice of rows that lies on few diagonals; None unless most do."""
        sample = self._diagonals(stride=self.rows // self.slice_rows // SAMPLED_SLICES | 1)
        if 2 * np.count_nonzero(sample) <= len(sample):
            return None
        starts = _starts(self._diagonals(stride=1))
        values = self._values(starts[-1] * self.slice_rows)
        return self.compiled.with_diagonals(starts, np.empty(starts[-1], np.int64), values)

    @functools.cached_property
    def padded(self) -> Any:
        """With a copy of each slice whose rows are of similar lengths."""
        lengths = np.empty(self.rows // self.padded_rows, np.int64)
        self.compiled.padded_lengths(lengths)
        starts = _starts(lengths)
        entries = starts[-1] * self.padded_rows
        columns = np.empty(entries + self.entries_ahead, np.int32)
        columns[entries:] = 0
        return self.compiled.with_padding(starts, columns, self._values(entries))

    @functools.cached_property
    def reach(self) -> int:
        return self.compiled.reach()

    def levels_in_cache(self, block_bytes: int, threads: int) -> int:
        """How many successive products can share one pass over the rows."""
        row_bytes = (self.nbytes + 3 * block_bytes) / max(self.rows, 1)
        share = _last_level_cache() / 2 / threads
        return max(1, min(int(share / (row_bytes * (self.reach + 256))), 16))

    def _diagonals(self, stride: int) -> np.ndarray:
        counts = np.empty(len(range(0, self.rows // self.slice_rows, stride)), np.int64)
        self.compiled.count_diagonals(self.columns, stride, counts)
        return counts

    def _values(self, count: int) -> np.ndarray:
        return aligned(count * self.dtype.itemsize).view(self.dtype)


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
