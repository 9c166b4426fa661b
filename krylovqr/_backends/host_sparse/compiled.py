"""The operations of `SparseArrays` on the C++ kernels, which take 32-bit indices only."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ..arrays import Tall
from ..cpu.matrix import converted
from .arrays import WEAKEST_TIE, RowSummary, SparseArrays, TooManyEntries, places_in

_MOST = 2**31 - 1  # entries, rows or columns


def _if_small_enough(method: Any) -> Any:
    """Leave to SciPy the matrices that 32 bits cannot index."""

    @functools.wraps(method)
    def choose(self: "SparseKernels", *arguments: Any, **options: Any) -> Any:
        if any(max(A.nnz, *A.shape) > _MOST for A in arguments if isinstance(A, csr_array)):
            return getattr(SparseArrays(), method.__name__)(*arguments, **options)
        return method(self, *arguments, **options)

    return choose


class SparseKernels(SparseArrays):
    def __init__(self, kernels: Any) -> None:
        self.kernels = kernels

    def converted(self, values: np.ndarray, dtype: np.dtype) -> np.ndarray:
        return converted(self.kernels, np.ascontiguousarray(values), dtype)

    @_if_small_enough
    def canonical(self, A: csr_array, order: np.ndarray | None = None) -> csr_array:
        room, places = _indices(A.indptr), None
        if order is not None:
            order = _indices(order)
            lengths, room = np.diff(room)[order], np.zeros_like(room)
            np.cumsum(lengths, out=room[1:])
            places = places_in(order, A.shape[1])
        return _built(self.kernels.canonical, (_arrays(A), order, places), A.shape, A.dtype, room)

    def add(self, A: csr_array, B: csr_array) -> csr_array:
        if max(A.nnz + B.nnz, *A.shape) > _MOST:
            return super().add(A, B)
        dtype, room = np.promote_types(A.dtype, B.dtype), _indices(A.indptr + B.indptr)
        operands = _arrays(A, dtype), _arrays(B, dtype)
        return _built(self.kernels.add_matrices, operands, A.shape, dtype, room)

    @_if_small_enough
    def multiply(self, *factors: csr_array, limit: float = math.inf) -> csr_array:
        first, last = factors[0], factors[-1]
        if len(factors) == 2:
            kernel, operands = self.kernels.multiply, [_arrays(first), _arrays(last)]
            expected = 2 * first.nnz * last.nnz / max(last.shape[0], 1)
        else:
            outer = np.promote_types(first.dtype, last.dtype)
            kernel, expected = self.kernels.multiply_three, 2 * factors[1].nnz
            operands = [_arrays(first, outer), _arrays(factors[1]), _arrays(last, outer)]
        # Room that stays unused is never touched, and so costs nothing.
        room = (first.indptr * (min(expected, _MOST) / max(first.nnz, 1))).astype(np.int32)
        shape, dtype = (first.shape[0], last.shape[1]), np.result_type(*(A.dtype for A in factors))
        try:
            return _built(kernel, operands, shape, dtype, room, int(min(limit, _MOST)))
        except TooManyEntries:
            if limit <= _MOST:
                raise
        return super().multiply(*factors, limit=limit)

    @_if_small_enough
    def transpose(self, A: csr_array) -> csr_array:
        out = _empty(A.shape[::-1], A.nnz, A.dtype)
        self.kernels.transpose(_arrays(A), out)
        return csr_array(out[2::-1], A.shape[::-1])

    @_if_small_enough
    def times(self, A: csr_array, X: np.ndarray) -> np.ndarray:
        if not X.size:
            return super().times(A, X)
        dtype = np.promote_types(A.dtype, X.dtype)
        out, block = np.empty((A.shape[0], *X.shape[1:]), dtype), np.ascontiguousarray(X, dtype)
        blocks = (V[:, None] if V.ndim == 1 else V for V in (block, out))
        self.kernels.product(self.kernels.Matrix(*_arrays(A)[:3]), *blocks, 1, ())
        return out

    @_if_small_enough
    def scale(
        self, A: csr_array, left: np.ndarray, right: np.ndarray, shift: np.ndarray | None = None
    ) -> csr_array:
        dtype = np.result_type(A.dtype, left, right, left if shift is None else shift)
        vectors = [v if v is None else np.ascontiguousarray(v, dtype) for v in (left, right, shift)]
        values = np.empty(A.nnz, dtype)
        self.kernels.scale(_arrays(A, dtype), *vectors, values)
        return csr_array((values, A.indices, A.indptr), A.shape)

    @_if_small_enough
    def breadth_first(self, A: csr_array) -> np.ndarray:
        order = np.empty(A.shape[0], np.int32)
        self.kernels.breadth_first(_indices(A.indptr), _indices(A.indices), order)
        return order

    def take_rows(self, X: Tall, rows: Tall, out: Tall) -> None:
        if len(X) > _MOST:
            return super().take_rows(X, rows, out)
        self.kernels.take_rows(X, _indices(rows), out)

    @_if_small_enough
    def summarize(self, A: csr_array) -> RowSummary:
        dtypes = A.dtype, A.dtype, float, float, float
        summary = RowSummary(*(np.empty(A.shape[0], dtype) for dtype in dtypes))
        self.kernels.summarize(_arrays(A), *summary)
        return summary

    @_if_small_enough
    def aggregate(
        self, A: csr_array, diagonal: np.ndarray, scales: np.ndarray, threshold: float
    ) -> tuple[np.ndarray, int]:
        out = np.empty(A.shape[0], np.int32)
        return out, self.kernels.aggregate(
            _arrays(A), diagonal, scales, threshold, WEAKEST_TIE, out
        )

    @_if_small_enough
    def interpolate(
        self,
        A: csr_array,
        rows: RowSummary,
        aggregates: np.ndarray,
        count: int,
        floors: np.ndarray,
        omega: float,
        cutoff: float,
    ) -> csr_array:
        operands = _arrays(A), rows.diagonal, rows.sums, floors, _indices(aggregates), omega, cutoff
        shape = A.shape[0], count
        return _built(self.kernels.interpolate, operands, shape, float, _indices(A.indptr))

    @_if_small_enough
    def block_traces(self, A: csr_array, size: int, columns: np.ndarray | None = None) -> csr_array:
        columns = np.arange(A.shape[1]) if columns is None else columns
        operands = _arrays(A), size, *np.divmod(_indices(columns), size)
        shape, room = (A.shape[0] // size, int(columns.max(initial=-1)) // size + 1), A.indptr
        return _built(self.kernels.block_traces, operands, shape, A.dtype, _indices(room[::size]))


def _indices(array: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(array, np.int32)


def _arrays(A: csr_array, dtype: Any = None) -> tuple[Any, ...]:
    return _indices(A.indptr), _indices(A.indices), np.ascontiguousarray(A.data, dtype), A.shape[1]


def _empty(shape: tuple[int, int], entries: int, dtype: Any) -> tuple[Any, ...]:
    starts, columns = np.empty(shape[0] + 1, np.int32), np.empty(entries, np.int32)
    return starts, columns, np.empty(entries, dtype), shape[1]


def _built(
    kernel: Callable[..., tuple[int, bool]],
    operands: Any,
    shape: tuple[int, int],
    dtype: Any,
    room: np.ndarray,
    limit: int = _MOST,
) -> csr_array:
    """The kernel's matrix. If it outgrows the rows' ``room``, a second run has the exact room."""
    while True:
        starts, columns, values, _ = out = _empty(shape, room[-1], dtype)
        entries, fitted = kernel(*operands, out, room, limit)
        if entries > limit:
            raise TooManyEntries
        if fitted:
            columns.resize(entries, refcheck=False)
            values.resize(entries, refcheck=False)
            return csr_array((values, columns, starts), shape)
        room = starts
