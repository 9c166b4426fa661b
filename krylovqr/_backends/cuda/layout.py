"""Describes panels and small matrices as the kernels see them: real, whatever their dtype."""

import functools
import struct
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..arrays import Small, Tall
from ..real_form import to_real

REAL_TYPES = {np.dtype(code): np.dtype(code.lower()) for code in "fdFD"}


class RealPanel:
    """A block or panel, with each complex column counted as two real ones."""

    def __init__(self, array: Tall, groups: int = 1) -> None:
        self.array: Any = array  # CuPy's, with a device pointer
        self.blocks, self.n, k = (1, *array.shape)[-3:]
        block_bytes, row_bytes, column_bytes = (0, *array.strides)[-3:]
        dense = (k == 1 or column_bytes == array.itemsize) and (
            self.n == 1 or row_bytes == k * array.itemsize
        )
        if array.size and not dense:  # a kernel would quietly read the wrong entries
            raise ValueError(f"blocks must be C-contiguous, not of strides {array.strides}")
        self.dtype = REAL_TYPES[array.dtype]
        self.k = k * array.itemsize // self.dtype.itemsize
        self.b = self.k // groups
        self.m = self.blocks * self.b
        self.block_stride = block_bytes // self.dtype.itemsize if self.blocks > 1 else 0

    def by_lines(self) -> tuple[Any, np.ndarray]:
        """The pointer and the ``Layout`` of common.cuh."""
        return self.array, _layout(self.block_stride, self.b, self.m)

    def by_blocks(self) -> tuple[Any, ...]:
        """The arguments ``V, block_stride, blocks, n, k``."""
        sizes = np.int32(self.blocks), np.int64(self.n), np.int32(self.k)
        return self.array, np.int64(self.block_stride), *sizes

    def as_matrix(self) -> Any:
        """A single group's matrix, if it is contiguous in either order; otherwise None."""
        if self.blocks == 1:
            return self.array.reshape(self.n, -1).view(self.dtype)
        if self.k == 1 and self.block_stride == self.n:
            return self.array.reshape(self.blocks, self.n).T
        return None

    def same_as(self, other: "RealPanel") -> bool:
        return self._place() == other._place()

    def overlaps(self, other: "RealPanel") -> bool:
        (start, end), (other_start, other_end) = self._extent(), other._extent()
        return start < other_end and other_start < end

    def _place(self) -> tuple[int, ...]:
        return self.array.data.ptr, self.block_stride, self.blocks, self.k

    def _extent(self) -> tuple[int, int]:
        first = self.array.data.ptr
        last = first + (self.blocks - 1) * self.block_stride * self.dtype.itemsize
        return min(first, last), max(first, last) + self.n * self.k * self.dtype.itemsize


def by_value(data: bytes) -> np.ndarray:
    """A struct as a kernel's argument: CuPy copies a host array of one entry, fastest if opaque."""
    return np.frombuffer(data, _opaque(len(data)))


@functools.cache
def _opaque(size: int) -> np.dtype:
    return np.dtype((np.void, size))


@functools.lru_cache(256)
def _layout(block_stride: int, b: int, m: int) -> np.ndarray:
    return by_value(struct.pack("qii", block_stride, b, m))


def require_block(Y: Tall, shape: tuple[int, ...], dtype: np.dtype) -> None:
    """CuPy hands a kernel bare pointers, so a mismatch would corrupt memory instead of raising."""
    if Y.shape != shape or Y.dtype != dtype or not Y.flags.c_contiguous:
        raise ValueError(
            f"expected a C-contiguous {dtype} block of shape {shape}, "
            f"not {Y.dtype} of shape {Y.shape} and strides {Y.strides}"
        )


def packed(matrices: Sequence[Small], dtype: np.dtype, width: int) -> np.ndarray:
    """Small matrices as transforms.cu reads them, padded to a multiple of ``width``."""
    real = to_real(np.array(matrices), dtype)
    count, groups, rows, columns = real.shape
    out = np.zeros((count, rows, columns + -columns % width, groups), REAL_TYPES[dtype])
    with np.errstate(over="ignore", under="ignore"):
        out[:, :, :columns] = real.transpose(0, 2, 3, 1)
    return out


def stacked(matrices: Sequence[Small], dtype: np.dtype) -> np.ndarray:
    """Small matrices as solve_gram.cu reads them."""
    with np.errstate(over="ignore", under="ignore"):
        return to_real(np.array(matrices), dtype).astype(REAL_TYPES[dtype], copy=False)
