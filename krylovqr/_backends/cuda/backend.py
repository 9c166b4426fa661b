"""The operations on tall arrays as kernel launches. Only `to_host` waits for the device."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import ArrayBackend, Small, Tall, Terms, as_panel, value_type
from ..real_form import from_real
from .kernels import CHUNK_WIDTHS, GRAM_SIZES, THREADS, Kernels
from .layout import RealPanel, packed
from .memory import explains_gpu_memory

WARP = 32
FULL_GRID = 512 * THREADS  # threads that keep a large device busy
LONGEST_SUM = 4096  # terms that one thread adds in working precision
CUBLAS_COLUMNS = 32  # Gram matrices of more columns are bound by arithmetic, and go to cuBLAS
BAND_BYTES = 32 << 20  # a scratch panel holds this much or an eighth of the rows, whichever is more


@dataclass(frozen=True)
class DeviceMatrix:
    """The arrays of a CSR matrix. Unlike CuPy's class, it never sorts or sums them in place."""

    shape: tuple[int, int]
    indptr: Any
    indices: Any
    data: Any


class CudaBackend(ArrayBackend):
    """Tall operations on one GPU, on the current stream and in CuPy's memory pool."""

    name = "cuda"

    def __init__(self, cupy: Any, sparse: Any, device: int) -> None:
        self.xp, self.sparse, self.device = cupy, sparse, device
        self.launch = Kernels(cupy).launch

    @explains_gpu_memory
    def empty(self, shape: tuple[int, ...], dtype: Any) -> Tall:
        return super().empty(shape, dtype)

    @explains_gpu_memory
    def asarray(self, array: Any, dtype: Any = None) -> Any:
        return super().asarray(array, dtype)

    def require_on_this_device(self, value: Any, name: str) -> None:
        """A kernel that is handed another GPU's memory ends in a fault that no call survives."""
        array = value.data if self.sparse.issparse(value) else value
        if isinstance(array, self.xp.ndarray) and array.device.id != self.device:
            raise ValueError(
                f"{name} is on GPU {array.device.id}, but the current device is {self.device}: "
                f"make the call inside `with cupy.cuda.Device({array.device.id}):`"
            )

    def to_host(self, array: Any) -> np.ndarray:
        return self.xp.asnumpy(array)

    def memory(self) -> float:
        pool = self.xp.get_default_memory_pool()
        free, total = self.xp.cuda.runtime.memGetInfo()
        if self.xp.cuda.get_allocator() != pool.malloc:
            return total  # another allocator does not say how much of what it holds is free
        free += pool.free_bytes()
        return min(free, pool.get_limit() - pool.used_bytes()) if pool.get_limit() else free

    def matrix(self, A: Any, dtype: np.dtype) -> DeviceMatrix:
        index = np.result_type(A.indptr.dtype, A.indices.dtype, np.int32)
        data = self.asarray(A.data, value_type(A.dtype, dtype))
        return DeviceMatrix(
            A.shape, self.asarray(A.indptr, index), self.asarray(A.indices, index), data
        )

    def add(self, out: Tall, terms: Terms) -> None:
        self.launch(("add", out.dtype), out.size, *_sum_arguments(out, terms, 4))

    def product(self, A: Any, X: Tall, out: Tall, alpha: complex = 1, terms: Terms = ()) -> None:
        rows, k = out.shape
        _require_block(X, (A.shape[1], k), out.dtype)
        _require_block(out, (A.shape[0], k), out.dtype)
        team = _power_of_two(min(WARP // max(k, 1), A.data.size // max(4 * rows, 1)))
        self.launch(
            ("product", out.dtype, A.data.dtype, A.indices.dtype),
            out.size * team,
            *(A.indptr, A.indices, A.data, X, np.int32(k), np.int32(team), out.dtype.type(alpha)),
            *_sum_arguments(out, terms, 3),
        )

    def count_sketch(self, V: Tall, key: int, rows: int, nonzeros: int, offset: int) -> Tall:
        v = RealPanel(V)
        out = self.zeros((v.slabs, rows, V.shape[-1]), V.dtype)
        sketch = np.uint64(key), np.int64(rows), np.int32(nonzeros), np.int64(offset)
        self.launch(("count_sketch", v.dtype), v.n * v.k, *v.by_slabs(), *sketch, out)
        return out

    def inner(self, U: Tall, V: Tall, groups: int) -> Small:
        return from_real(self.to_host(self._real_gram(U, V, groups)), V.dtype)

    def solve(self, V: Tall, factors: Sequence[Small], out: Tall) -> None:
        self._solve(V, self._triangles(V, factors), out)

    def solve_gram(self, V: Tall, factors: Sequence[Small], out: Tall | None = None) -> Small:
        if out is not None:
            return super().solve_gram(V, factors, out)
        triangles, G = self._triangles(V, factors), 0
        for rows, Q in self._bands(V):
            self._solve(V[..., rows, :], triangles, Q)
            G = G + self._real_gram(Q, Q, len(factors[0]))
        return from_real(self.to_host(G), V.dtype)

    def combine(self, V: Tall, C: Small, out: Tall, add: Tall | None = None) -> None:
        v, o = RealPanel(V, len(C)), RealPanel(out, len(C))
        width = _chunk_width(o.m)
        coefficients = self.asarray(packed([C], V.dtype, width))
        if o.m <= width or not o.overlaps(v):
            self._combine(V, coefficients, out, add)
            return
        for rows, band in self._bands(out):  # else a chunk would overwrite what the next one reads
            addend = None if add is None else add[..., rows, :]
            self._combine(V[..., rows, :], coefficients, band, addend)
            out[..., rows, :] = band

    def largest(self, V: Tall) -> np.ndarray:
        v = RealPanel(V)
        columns = v.slabs * v.k
        shares = max(min(v.n // WARP, FULL_GRID // max(columns, 1)), 1)
        partial = self.empty((v.slabs, v.k, shares), v.dtype)
        self.launch(("largest", v.dtype), partial.size, *v.by_slabs(), np.int32(shares), partial)
        bounds = self.to_host(self._fold(partial, "Max"))
        return np.maximum(bounds[:, 0::2], bounds[:, 1::2]) if V.dtype.kind == "c" else bounds

    def _real_gram(self, U: Tall, V: Tall, groups: int) -> Any:
        """The inner products of the real columns, on the device and in double precision."""
        u, v = RealPanel(U, groups), RealPanel(V, groups)
        _require_alike(u, v)
        if groups == 1 and min(u.m, v.m) > CUBLAS_COLUMNS and 0 < v.n < 2**31:
            left, right = u.as_matrix(), v.as_matrix()
            if left is not None and right is not None:
                return (left.T @ right).astype(np.float64, copy=False)[None]

        size = next((S for S in GRAM_SIZES if min(u.m, v.m) <= S * S), GRAM_SIZES[-1])
        side = size * size
        tiles, lanes_per_block = _pieces(u.m, side) * _pieces(v.m, side), THREADS // side
        filling = min(v.n // WARP, FULL_GRID // max(tiles * side * groups, 1))
        shares = max(filling, v.n // LONGEST_SUM, lanes_per_block // groups, 1)
        partial = self.empty((groups, u.m, v.m, shares), v.dtype)
        self.launch(
            ("gram", v.dtype, size),
            tiles * _pieces(groups * shares, lanes_per_block) * THREADS,
            *(*u.by_lines(), *v.by_lines(), np.int32(u.same_as(v))),
            *(np.int64(v.n * groups), np.int32(groups), np.int32(shares), partial),
        )
        return self._fold(partial, "Sum")

    def _fold(self, partial: Any, fold: str) -> Any:
        """Reduce the last axis."""
        out, shares = self.empty(partial.shape[:-1], np.float64), partial.shape[-1]
        team = _power_of_two(min(shares // 16, THREADS))
        sizes = np.int64(out.size), np.int32(shares), np.int32(team)
        self.launch(("fold", partial.dtype, fold), out.size * team, partial, *sizes, out)
        return out

    def _triangles(self, V: Tall, factors: Sequence[Small]) -> Any:
        width = _chunk_width(RealPanel(V, len(factors[0])).m)
        return self.asarray(packed(factors, V.dtype, width))

    def _solve(self, V: Tall, triangles: Any, out: Tall) -> None:
        count, groups = len(triangles), triangles.shape[-1]
        v, o = RealPanel(V, groups), RealPanel(out, groups)
        _require_alike(v, o)
        _require_small(triangles, v.m, o.m)
        self.launch(
            ("solve", v.dtype, _chunk_width(o.m)),
            v.n * groups,
            *(*v.by_lines(), triangles, np.int32(count), *o.by_lines()),
            *(np.int64(v.n * groups), np.int32(groups)),
        )

    def _combine(self, V: Tall, coefficients: Any, out: Tall, add: Tall | None) -> None:
        groups = coefficients.shape[-1]
        v, o = RealPanel(V, groups), RealPanel(out, groups)
        a = RealPanel(as_panel(out)[:0] if add is None else add, groups)
        _require_alike(v, o, a)
        _require_small(coefficients, v.m, o.m)
        self.launch(
            ("combine", v.dtype, _chunk_width(o.m)),
            v.n * groups,
            *(*v.by_lines(), coefficients, *a.by_lines(), *o.by_lines()),
            *(np.int64(v.n * groups), np.int32(groups)),
        )

    def _bands(self, V: Tall) -> Iterator[tuple[slice, Tall]]:
        """Runs of V's rows, at least one, each with scratch space of its shape."""
        *slabs, n, k = V.shape
        height = max(n * BAND_BYTES // max(V.nbytes, 1), _pieces(n, 8), 1)
        scratch = self.empty((*slabs, min(height, n), k), V.dtype)
        for top in range(0, max(n, 1), height):
            yield slice(top, top + height), scratch[..., : n - top, :]


def _sum_arguments(out: Tall, terms: Terms, most: int) -> list[Any]:
    """The arguments ``out, size, terms, c0, Y0, c1, Y1, …`` of product.cu."""
    arguments = [out, np.int64(out.size), np.int32(len(terms))]
    _require_block(out, out.shape, out.dtype)
    for c, Y in terms:
        _require_block(Y, out.shape, out.dtype)
        arguments += out.dtype.type(c), Y
    if len(terms) > most:
        raise ValueError(f"a kernel adds at most {most} blocks, not {len(terms)}")
    return arguments + [out.dtype.type(0), out] * (most - len(terms))


# CuPy hands a kernel bare pointers, so a mismatch would corrupt memory instead of raising.


def _require_block(Y: Tall, shape: tuple[int, ...], dtype: np.dtype) -> None:
    if Y.shape != shape or Y.dtype != dtype or not Y.flags.c_contiguous:
        raise ValueError(
            f"expected a C-contiguous {dtype} block of shape {shape}, "
            f"not {Y.dtype} of shape {Y.shape} and strides {Y.strides}"
        )


def _require_alike(*panels: RealPanel) -> None:
    kinds = {(panel.n, panel.array.dtype) for panel in panels}
    if len(kinds) > 1:
        raise ValueError(f"panels must agree in rows and dtype, but have {kinds}")


def _require_small(C: Any, rows: int, columns: int) -> None:
    if C.shape[1:3] != (rows, columns + -columns % _chunk_width(columns)):
        raise ValueError(f"the small matrix does not map {rows} real columns to {columns}")


def _chunk_width(columns: int) -> int:
    return next((W for W in CHUNK_WIDTHS if columns <= W), CHUNK_WIDTHS[-1])


def _pieces(total: int, size: int) -> int:
    return -(-total // size)


def _power_of_two(limit: int) -> int:
    """The largest that does not pass ``limit``, or else 1."""
    return 1 << max(limit.bit_length() - 1, 0)
