"""A CSR matrix as sparse.cuh multiplies it."""

import copy
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Tall
from .kernels import BLOCK, NULL, PIECE, Kernels
from .tiling import Sweeps, pieces

#: A row is long if it has this many times the mean, and more than a piece.
LONG_ROW_FACTOR = 8


class Launch(NamedTuple):
    """What the products with blocks of k columns have in common."""

    sweeps: Sweeps
    sweep_count: int
    arguments: tuple  # PRODUCT_PARAMETERS, up to ``pieces``


class DeviceMatrix:
    """Unlike CuPy's class, it never sorts or sums its arrays in place.

    One thread adds up each row. So long rows are first multiplied as ``cut``, a matrix on the
    same entries whose rows are their pieces, and the stretches between them.
    """

    def __init__(
        self, kernels: Kernels, shape: tuple[int, int], indptr: Any, indices: Any, data: Any
    ) -> None:
        self.kernels, self.shape = kernels, shape
        self.indptr, self.indices, self.data = indptr, indices, data
        self.row_length = pieces(data.size, max(shape[0], 1))
        self.longest = min(max(LONG_ROW_FACTOR * self.row_length, PIECE), 2**31 - 1)
        self.split: DeviceMatrix | None = None
        self.first_piece: Any = NULL
        self.launches: dict[tuple[int, int], Launch] = {}

    def split_long_rows(self, indptr: Any) -> None:
        """To be called once. ``indptr`` is the matrix's own, on the host if it is there too."""
        if self.data.size <= self.longest or (indptr[1:] - indptr[:-1]).max() <= self.longest:
            return
        cupy = self.kernels.cupy
        long = np.flatnonzero(indptr[1:] - indptr[:-1] > self.longest)
        starts, stops = cupy.asnumpy(indptr[long]), cupy.asnumpy(indptr[1:][long])
        cuts = [np.arange(start, stop, PIECE) for start, stop in zip(starts, stops, strict=True)]
        bounds = np.union1d(np.concatenate(cuts), stops)
        first_piece = np.zeros(self.data.size // PIECE + 1, np.int32)
        first_piece[starts // PIECE] = bounds.searchsorted(starts)
        self.first_piece = cupy.asarray(first_piece)

        shape, bounds = (len(bounds) - 1, self.shape[1]), cupy.asarray(bounds, self.indptr.dtype)
        self.split = DeviceMatrix(self.kernels, shape, bounds, self.indices, self.data)
        self.split.row_length = self.split.longest = PIECE
        self.row_length = pieces(self.data.size - int((stops - starts).sum()), self.shape[0])

    def with_values(self, data: Any) -> "DeviceMatrix":
        """They share all else."""
        other = copy.copy(self)
        other.data, other.launches, other.split = (
            data,
            {},
            self.split and self.split.with_values(data),
        )
        return other

    def kernel(self, name: str, dtype: np.dtype) -> Any:
        return self.kernels[name, dtype, self.data.dtype, self.indices.dtype]

    def launch_for(self, k: int, b: int = 1) -> Launch:
        if (k, b) not in self.launches:
            sweeps, rows = Sweeps.over(k, self.row_length, b), self.shape[0]
            arrays = self.indptr, self.indices, self.data
            sizes = np.int64(rows), np.int32(self.longest), self.first_piece, *map(np.int32, sweeps)
            self.launches[k, b] = Launch(sweeps, pieces(rows, sweeps.height), arrays + sizes)
        return self.launches[k, b]

    def pieces_times(self, X: Tall) -> Any:
        if self.split is None:
            return NULL
        out = self.kernels.cupy.empty((self.split.shape[0], X.shape[1]), X.dtype)
        one = X.dtype.type(1)
        self.split.multiply([(X, out, one, np.int32(0), *(one, NULL) * 3)])
        return out

    def multiply(self, calls: list[tuple]) -> None:
        """Launch product.cu for each tuple of its arguments from X on; the Xs are all alike."""
        X = calls[0][0]
        if not (self.shape[0] and X.shape[1]):
            return
        kernel = self.kernel("product", X.dtype)
        sweeps, count, arguments = self.launch_for(X.shape[1])
        grid = (sweeps.tiles * min(count, (2**31 - 1) // sweeps.tiles),)
        for call in calls:
            kernel(grid, BLOCK, (*arguments, self.pieces_times(call[0]), *call))
