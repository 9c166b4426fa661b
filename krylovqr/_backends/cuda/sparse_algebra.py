"""The operations of `SparseArrays` on a GPU: by cuSPARSE, and else by the row loops of rows.cu.

Matrices are CuPy's ``csr_matrix``, with 32-bit indices. All but the argument of `canonical` are
sorted and hold no duplicates, and are marked so: CuPy would otherwise sort them in place, and with
them the indices that other matrices share.
"""

import copy
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ..host_sparse import DEPENDENT, RowSummary, TooManyEntries
from .backend import CudaBackend
from .kernels import NULL

INDEX, REAL = np.dtype(np.int32), np.dtype(float)
_OUT_OF_ROOM = 2, 11  # cuSPARSE's ALLOC_FAILED and INSUFFICIENT_RESOURCES


class DeviceSparse:
    def __init__(self, backend: CudaBackend) -> None:
        from cupyx import cusparse

        self.backend, self.xp, self.cusparse = backend, backend.xp, cusparse

    def csr(self, values: Any, columns: Any, starts: Any, shape: tuple[int, int]) -> Any:
        """CuPy's constructor would wait for the device to check the arrays."""
        _require_small_indices(len(values), *shape)
        A = self.backend.sparse.csr_matrix(shape, dtype=values.dtype)
        A.data = self.backend.asarray(values)
        A.indices, A.indptr = (self.backend.asarray(array, INDEX) for array in (columns, starts))
        A.has_canonical_format = True
        return A

    def zeros(self, shape: tuple[int, int], dtype: np.dtype) -> Any:
        starts = self.xp.zeros(shape[0] + 1, INDEX)
        return self.csr(self.xp.empty(0, dtype), starts[:0], starts, shape)

    def with_values(self, A: Any, values: Any) -> Any:
        other = copy.copy(A)
        other.data = self.backend.asarray(values)
        return other

    def converted(self, values: Any, dtype: np.dtype) -> Any:
        return values.astype(dtype, copy=False)

    def to_host(self, A: Any) -> csr_array:
        return csr_array((A.data.get(), A.indices.get(), A.indptr.get()), A.shape)

    def adopt(self, A: Any) -> Any:
        """A dense or CSR matrix of any precision, from here or the host, in this algebra's form.

        It shares the arrays that are in that form already.
        """
        columns, wide = A.shape[1], np.promote_types(A.dtype, REAL)
        if not hasattr(A, "indptr"):
            _require_small_indices(A.size)
            places = self.xp.arange(A.size + 1, dtype=INDEX)
            values = self.backend.asarray(A).astype(wide).reshape(-1)
            full = self.csr(values, places[:-1] % columns, places[::columns], A.shape)
            return self._merged(full, is_sorted=True)
        entries = int(A.indptr[-1])
        values = self.backend.asarray(A.data[:entries]).astype(wide, copy=False)
        ours = self.csr(values, A.indices[:entries], A.indptr, A.shape)
        faults = self.xp.empty(A.shape[0], INDEX)
        self._for_rows("count_faults", wide, ours, ours.indices, ours.data, faults)
        return self.canonical(ours) if faults.any() else ours

    def canonical(self, A: Any, order: Any = None) -> Any:
        if order is None:
            return self._merged(self.csr(A.data.copy(), A.indices.copy(), A.indptr, A.shape))
        order, places = self.backend.asarray(order, INDEX), self.xp.empty(len(order), INDEX)
        places[order] = self.xp.arange(len(order), dtype=INDEX)
        A = self.take(A, order)
        A.indices = places[A.indices]
        return self._merged(A)

    def take(self, A: Any, rows: Any) -> Any:
        rows = self.backend.asarray(rows, INDEX)
        sources = A.indptr[rows]
        return self._gathered(A, sources, A.indptr[1:][rows] - sources)

    def take_columns(self, A: Any, kept: Any) -> Any:
        places = kept.cumsum(dtype=INDEX) - 1  # a zero may share the place of the column before
        shape = A.shape[0], int(kept.sum())
        masked = self.csr(A.data * kept[A.indices], places[A.indices], A.indptr, shape)
        return self._merged(masked, is_sorted=True)

    def rows_of(self, A: Any) -> Any:
        return A.indptr[1:].searchsorted(self.xp.arange(A.nnz, dtype=INDEX), "right")

    def diagonal(self, A: Any) -> Any:
        return self.summarize(A).diagonal

    def row_products(self, A: Any, B: Any) -> Any:
        A, B = self._in_common_type(A, B)
        out = self.xp.empty(A.shape[0], A.dtype)
        theirs = B.indptr, B.indices, B.data
        self._for_rows("row_products", A.dtype, A, A.indices, A.data, *theirs, out)
        return out

    def add(self, A: Any, B: Any) -> Any:
        if not (A.nnz and B.nnz):
            return self._in_common_type(A, B)[not A.nnz]
        return self._by_cusparse(self.cusparse.csrgeam2, A, B)

    def multiply(self, *factors: Any, limit: float = math.inf) -> Any:
        product = factors[0]
        for factor in factors[1:]:
            if product.nnz and factor.nnz:
                product = self._by_cusparse(self.cusparse.spgemm, product, factor)
            else:
                shape = product.shape[0], factor.shape[1]
                product = self.zeros(shape, np.promote_types(product.dtype, factor.dtype))
        if product.nnz > limit:
            raise TooManyEntries
        return product

    def transpose(self, A: Any) -> Any:
        if not A.nnz:
            return self.zeros(A.shape[::-1], A.dtype)
        by_columns = self.cusparse.csr2cscEx2(A)
        return self.csr(by_columns.data, by_columns.indices, by_columns.indptr, A.shape[::-1])

    def times(self, A: Any, X: Any) -> Any:
        """By product.cu, which adds in a fixed order and needs no complex copy of a real A."""
        dtype = np.result_type(A.dtype, X.dtype)
        block = self.backend.asarray(X[:, None] if X.ndim == 1 else X, dtype)
        out = self.backend.empty((A.shape[0], block.shape[1]), dtype)
        self.backend.product(self.backend.matrix(A, dtype), block, out)
        return out.reshape(A.shape[0], *X.shape[1:])

    def transpose_times(self, A: Any, x: Any) -> Any:
        return self.times(self.transpose(A), x)

    def scale(self, A: Any, left: Any, right: Any, shift: Any = None) -> Any:
        given = [v for v in (A.data, left, right, shift) if v is not None]
        dtype = np.result_type(*(v.dtype for v in given))
        values, *vectors = (self.backend.asarray(v, dtype) for v in given)
        out, vectors = self.xp.empty(A.nnz, dtype), [*vectors, NULL][:3]
        self._for_rows("scale_rows", dtype, A, A.indices, values, *vectors, out)
        return self.with_values(A, out)

    def summarize(self, A: Any) -> RowSummary:
        dtypes = A.dtype, A.dtype, REAL, REAL, REAL
        summary = RowSummary(*(self.xp.empty(A.shape[0], dtype) for dtype in dtypes))
        self._for_rows("summarize", A.dtype, A, A.indices, A.data, *summary)
        return summary

    def noise(self, n: int, offset: int) -> Any:
        return self.backend.noise(n, offset)

    def strong_couplings(self, A: Any, diagonal: Any, left: Any, right: Any) -> Any:
        out = self.xp.empty(A.nnz, REAL)
        vectors = self.backend.asarray(diagonal, A.dtype), *self._reals(left, right)
        self._for_rows("strong_couplings", A.dtype, A, A.indices, A.data, *vectors, out)
        return self.with_values(A, out)

    def neighbours_max(self, S: Any, x: Any) -> Any:
        out = self.xp.empty(S.shape[0], REAL)
        self._for_rows("neighbours_max", REAL, S, S.indices, S.data, *self._reals(x), out)
        return out

    def join(self, S: Any, labels: Any) -> Any:
        labels, out = self.backend.asarray(labels, INDEX), self.xp.empty(S.shape[0], INDEX)
        self._for_rows("join_strongest", INDEX, S, S.indices, S.data, labels, out)
        return out

    def interpolate(
        self,
        A: Any,
        rows: RowSummary,
        aggregates: Any,
        count: int,
        floors: Any,
        omega: float,
        cutoff: float,
    ) -> Any:
        n, empty = A.shape[0], self.xp.empty
        P = self.csr(empty(A.nnz, REAL), empty(A.nnz, INDEX), A.indptr, (n, count))
        norms = empty(n, REAL)
        self._for_rows(
            *("smooth_aggregates", A.dtype, A, A.indices, A.data, rows.diagonal, rows.sums),
            *(*self._reals(floors), self.backend.asarray(aggregates, INDEX), np.float64(omega)),
            *(P.indices, P.data, norms),
        )
        P = self._merged(P)
        self._for_rows("truncate_rows", REAL, P, P.data, norms, np.float64(cutoff))
        return self._merged(P, is_sorted=True)

    def fit_vectors(self, members: Any, B: Any) -> tuple[Any, Any]:
        (count, nodes), m, xp = members.shape, B.shape[1], self.xp
        size, B = len(B) // nodes, self.backend.asarray(B)
        entries, starts = members.nnz * size * m, xp.zeros(count * m + 1, INDEX)
        Q = self.csr(
            xp.empty(entries, B.dtype), xp.empty(entries, INDEX), starts, (count * m, len(B))
        )
        R = xp.zeros((count * m, m), B.dtype)
        self._for_rows(
            *("fit_vectors", B.dtype, members, members.indices, np.int32(size), np.int32(m), B),
            *(np.float64(DEPENDENT), Q.indptr[1:], Q.indices, Q.data, R),
        )
        return self._merged(Q, is_sorted=True), R

    def block_traces(self, A: Any, size: int, columns: None = None) -> Any:
        same = self.rows_of(A) % size == A.indices % size
        shape = A.shape[0] // size, A.shape[1] // size
        return self._merged(self.csr(A.data * same, A.indices // size, A.indptr[::size], shape))

    def _for_rows(self, kernel: str, dtype: np.dtype, A: Any, *arguments: Any) -> None:
        rows = A.shape[0]
        self.backend.launch((kernel, dtype), rows, np.int32(rows), A.indptr, *arguments)

    def _reals(self, *vectors: Any) -> list[Any]:
        return [self.backend.asarray(vector, REAL) for vector in vectors]

    def _merged(self, A: Any, is_sorted: bool = False) -> Any:
        """A without duplicates or zeros. Its ``indices`` and ``data`` are overwritten."""
        if not is_sorted:
            self.cusparse.csrsort(A)
        lengths = self.xp.empty(A.shape[0], INDEX)
        self._for_rows("merge_rows", A.dtype, A, A.indices, A.data, lengths)
        return self._gathered(A, A.indptr, lengths)

    def _gathered(self, A: Any, sources: Any, lengths: Any) -> Any:
        """The matrix whose row i has lengths[i] of A's entries, from entry sources[i] on."""
        xp = self.xp
        starts = xp.zeros(len(lengths) + 1, INDEX)
        starts[1:] = lengths.cumsum(dtype=INDEX)
        entries, shape = int(starts[-1]), (len(lengths), A.shape[1])
        out = self.csr(xp.empty(entries, A.dtype), xp.empty(entries, INDEX), starts, shape)
        self._for_rows("copy_rows", A.dtype, out, out.indices, out.data, sources, A.indices, A.data)
        return out

    def _in_common_type(self, A: Any, B: Any) -> list[Any]:
        """CuPy's own conversion would forget that they are sorted."""
        dtype = np.promote_types(A.dtype, B.dtype)
        return [self.with_values(X, X.data.astype(dtype, copy=False)) for X in (A, B)]

    def _by_cusparse(self, function: Callable, A: Any, B: Any) -> Any:
        try:
            C = function(*self._in_common_type(A, B))
        except RuntimeError as error:
            if getattr(error, "status", None) not in _OUT_OF_ROOM:
                raise
            raise MemoryError(f"cuSPARSE has no room for its work ({error})") from error
        return self.csr(C.data, C.indices, C.indptr, C.shape)


def _require_small_indices(*sizes: int) -> None:
    """Like a lack of memory, this leaves the set-up to the host."""
    if max(sizes) >= 2**31 - 1:
        raise MemoryError("the matrix is too large for 32-bit indices")
