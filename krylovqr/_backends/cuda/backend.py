"""The operations on tall arrays as kernel launches. Only `to_host` waits for the device."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from ..arrays import ArrayBackend, Small, Tall, Terms, as_panel, value_type
from ..queue import Limits, Queue
from ..real_form import from_real
from ..types import Product
from .chain import launch_chain, link_type
from .kernels import CHUNK_WIDTHS, GRAM_SIZES, NULL, THREADS, WIDE_THREADS, Kernels
from .layout import RealPanel, packed, require_block, stacked
from .matrix import DeviceMatrix
from .queue import CudaQueue
from .support import require_support
from .tiling import LONGEST_SUM, WARP, FusedTiling, fused_tiling, log2, pieces, sketch_tiling

FULL_GRID = 512 * THREADS  # threads that keep a large device busy
#: Gram matrices of more columns are bound by arithmetic. In double precision they go to cuBLAS; in
#: single they cannot, as it keeps to no LONGEST_SUM.
CUBLAS_COLUMNS = 32
BAND_BYTES = 32 << 20  # a scratch panel holds this much or an eighth of the rows, whichever is more


class CudaBackend(ArrayBackend):
    """Tall operations on one GPU, on the current stream and in CuPy's memory pool."""

    name = "cuda"
    is_asynchronous = True

    def __init__(self, cupy: Any, sparse: Any, device: int) -> None:
        require_support(cupy, device)
        self.xp, self.sparse, self.device = cupy, sparse, device
        self.kernels = Kernels(cupy)
        self.launch = self.kernels.launch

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

    def uniform(self, shape: tuple[int, ...], dtype: np.dtype, seed: int) -> Tall:
        noise = self.noise(math.prod(shape), (seed << 32) % 2**62)
        return (abs(noise) - 1.5).astype(dtype, copy=False).reshape(shape)

    def noise(self, n: int, offset: int) -> Tall:
        """As `SparseArrays.noise`."""
        out = self.empty((n,), np.dtype(float))
        self.launch(("noise", out.dtype), n, np.int64(n), np.int64(offset), out)
        return out

    def memory(self) -> float:
        pool = self.xp.get_default_memory_pool()
        free, total = self.xp.cuda.runtime.memGetInfo()
        if self.xp.cuda.get_allocator() != pool.malloc:
            return total  # another allocator does not say how much of what it holds is free
        free += pool.free_bytes()
        return min(free, pool.get_limit() - pool.used_bytes()) if pool.get_limit() else free

    def matrix(self, A: Any, dtype: np.dtype, like: Any = None) -> DeviceMatrix:
        data = self.asarray(A.data, value_type(A.dtype, dtype))
        if like is not None:
            return like.with_values(data)
        index = np.result_type(A.indptr.dtype, A.indices.dtype, np.int32)
        indptr, indices = self.asarray(A.indptr, index), self.asarray(A.indices, index)
        matrix = DeviceMatrix(self.kernels, A.shape, indptr, indices, data)
        matrix.split_long_rows(A.indptr if isinstance(A.indptr, np.ndarray) else indptr)
        return matrix

    def queue(
        self, limits: Limits, total: Callable[[Small], Small], dtype: np.dtype, may_defer: bool
    ) -> Queue:
        if may_defer:
            return CudaQueue(self, self.kernels, limits, total, dtype)
        return super().queue(limits, total, dtype, may_defer)

    def add(self, out: Tall, terms: Terms) -> None:
        arguments = _sum_arguments(out, terms, 4)
        self.launch(("add", out.dtype), out.size, out, np.int64(out.size), *arguments)

    def product(self, A: Any, X: Tall, out: Tall, alpha: complex = 1, terms: Terms = ()) -> None:
        require_block(X, (A.shape[1], out.shape[1]), out.dtype)
        require_block(out, (A.shape[0], out.shape[1]), out.dtype)
        A.multiply([(X, out, out.dtype.type(alpha), *_sum_arguments(out, terms, 3))])

    def products(self, products: Iterable[Product]) -> None:
        for small, neighbours in itertools.groupby(products, link_type):
            run = list(neighbours)
            if small is not None and len(run) > 1:
                launch_chain(self.kernels, run)
            else:
                super().products(run)

    def recurrence(self, A: Any, K: Tall, coefficients: np.ndarray) -> None:
        """The blocks are alike, so one check serves all the launches."""
        if not len(coefficients):
            return
        blocks = [K[j] for j in range(len(coefficients) + 1)]
        require_block(blocks[0], (A.shape[0], K.shape[2]), K.dtype)
        scalars, calls = coefficients.astype(K.dtype), []
        counts = np.where(scalars[:, 2] != 0, 2, scalars[:, 1] != 0).astype(np.int32)
        for j, (count, alpha, beta, gamma) in enumerate(zip(counts, *scalars.T, strict=True)):
            terms = beta, blocks[j], gamma, blocks[j - 1], gamma, NULL
            calls.append((blocks[j], blocks[j + 1], alpha, count, *terms))
        A.multiply(calls)

    def count_sketch(self, V: Tall, key: int, rows: int, nonzeros: int, offset: int) -> Tall:
        """The result is stored row by row, as the Gaussian wants it."""
        v = RealPanel(V)
        out = self.zeros((rows, v.blocks, V.shape[-1]), V.dtype)
        if V.size:
            tiling = sketch_tiling(v.blocks, v.n, v.k, rows, v.dtype.itemsize)
            tile = map(np.int32, (tiling.span, tiling.shift, tiling.run))
            sketch = np.uint64(key), np.int64(rows), np.int32(nonzeros), np.int64(offset)
            self.kernels["count_sketch", v.dtype](
                (tiling.blocks,),
                (THREADS,),
                (*v.by_blocks(), *tile, *sketch, np.int32(tiling.gathered), out),
                shared_mem=tiling.shared_bytes,
            )
        return out.transpose(1, 0, 2)

    def inner(self, U: Tall, V: Tall, groups: int) -> Small:
        return from_real(self.to_host(self._real_gram(U, V, groups)), V.dtype)

    def solve(self, V: Tall, factors: Sequence[Small], out: Tall) -> None:
        groups = len(factors[0])
        v, o = RealPanel(V, groups), RealPanel(out, groups)
        is_division = v.m == 1  # which needs no shared memory
        if not is_division and (tiling := self._tiling(v, o, groups, len(factors))):
            self._fused(tiling, v, factors, o, groups, wants_gram=False)
        elif not is_division and self._tiling(v, o, groups, 1):
            for i, R in enumerate(factors):
                self.solve(out if i else V, [R], out)
        else:
            self._solve(V, self._triangles(V, factors), out)

    def solve_gram(self, V: Tall, factors: Sequence[Small], out: Tall | None = None) -> Small:
        groups = len(factors[0])
        v, o = RealPanel(V, groups), None if out is None else RealPanel(out, groups)
        if tiling := self._tiling(v, o or v, groups, len(factors)):
            G = self._fused(tiling, v, factors, o, groups, wants_gram=True)
        elif out is not None:
            return super().solve_gram(V, factors, out)
        else:
            triangles, G = self._triangles(V, factors), 0
            for rows, Q in self._bands(V):
                self._solve(V[..., rows, :], triangles, Q)
                G = G + self._real_gram(Q, Q, groups)
        return from_real(self.to_host(G), V.dtype)

    def combine(self, V: Tall, C: Small, out: Tall, add: Tall | None = None) -> None:
        v, o = RealPanel(V, len(C)), RealPanel(out, len(C))
        width = _chunk_width("combine", o.m)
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
        columns = v.blocks * v.k
        shares = max(min(v.n // WARP, FULL_GRID // max(columns, 1)), 1)
        partial = self.empty((v.blocks, v.k, shares), v.dtype)
        self.launch(("largest", v.dtype), partial.size, *v.by_blocks(), np.int32(shares), partial)
        bounds = self.to_host(self._fold(partial, "Max"))
        return np.maximum(bounds[:, 0::2], bounds[:, 1::2]) if V.dtype.kind == "c" else bounds

    def _real_gram(self, U: Tall, V: Tall, groups: int) -> Any:
        """The inner products of the real columns, on the device and in double precision."""
        u, v = RealPanel(U, groups), RealPanel(V, groups)
        _require_alike(u, v)
        is_wide = groups == 1 and min(u.m, v.m) > CUBLAS_COLUMNS
        if is_wide and v.dtype == np.float64 and 0 < v.n < 2**31:
            left, right = u.as_matrix(), v.as_matrix()
            if left is not None and right is not None:
                return (left.T @ right)[None]
        spans_tiles = v.m > GRAM_SIZES[-1] ** 2  # so that `gram` would read V several times
        if spans_tiles and u.same_as(v) and (tiling := self._tiling(v, v, groups, 0)):
            return self._fused(tiling, v, [], None, groups, wants_gram=True)

        size = next((S for S in GRAM_SIZES if min(u.m, v.m) <= S * S), GRAM_SIZES[-1])
        side = size * size
        tiles, lanes_per_block = pieces(u.m, side) * pieces(v.m, side), THREADS // side
        filling = min(v.n // WARP, FULL_GRID // max(tiles * side * groups, 1))
        shares = max(filling, v.n // LONGEST_SUM, lanes_per_block // groups, 1)
        partial = self.empty((groups, u.m, v.m, shares), v.dtype)
        self.launch(
            ("gram", v.dtype, size),
            tiles * pieces(groups * shares, lanes_per_block) * THREADS,
            *(*u.by_lines(), *v.by_lines(), np.int32(u.same_as(v))),
            *(np.int64(v.n * groups), np.int32(groups), np.int32(shares), partial),
        )
        return self._fold(partial, "Sum")

    def _fold(self, partial: Any, fold: str) -> Any:
        """Reduce the last axis."""
        out, shares = self.empty(partial.shape[:-1], np.dtype(float)), partial.shape[-1]
        team = 1 << log2(min(shares, max(shares // 16, WARP // 4), THREADS))
        sizes = np.int64(out.size), np.int32(shares), np.int32(team)
        self.launch(("fold", partial.dtype, fold), out.size * team, partial, *sizes, out)
        return out

    def _tiling(self, v: RealPanel, o: RealPanel, groups: int, factors: int) -> FusedTiling | None:
        """None where solve_gram.cu has no room, or nothing to do."""
        _require_alike(v, o)
        if not (v.m and v.n):
            return None
        sizes = v.n, groups, min(v.b, o.b), v.m, factors, v.dtype.itemsize
        tiling = fused_tiling(self.kernels.device, *sizes)
        return tiling if tiling and tiling.bundle * max(v.b, o.b) <= WIDE_THREADS else None

    def _fused(
        self,
        tiling: FusedTiling,
        v: RealPanel,
        factors: Sequence[Small],
        o: RealPanel | None,
        groups: int,
        wants_gram: bool,
    ) -> Any:
        """Launch solve_gram.cu. Returns the Gram matrix, on the device, if it is wanted."""
        R = self.asarray(stacked(factors, v.array.dtype)) if factors else NULL
        if factors and {*R.shape[2:], (o or v).m} != {v.m}:
            raise ValueError(f"the small matrix does not map {v.m} real columns to {(o or v).m}")
        shares = tiling.shares if wants_gram else tiling.resident
        partial = self.empty((groups, v.m, v.m, shares), v.dtype) if wants_gram else NULL
        sizes = map(np.int32, (groups, tiling.bundle, tiling.shift, tiling.slices))
        target = o.by_lines() if o else (NULL, v.by_lines()[1])
        self.kernels["solve_gram", v.dtype](
            (pieces(groups, tiling.bundle) * shares,),
            (WIDE_THREADS,),
            (*v.by_lines(), np.int64(v.n), *sizes, R, np.int32(len(factors)), *target, partial),
            shared_mem=tiling.shared_bytes,
        )
        return self._fold(partial, "Sum") if wants_gram else None

    def _triangles(self, V: Tall, factors: Sequence[Small]) -> Any:
        width = _chunk_width("solve", RealPanel(V, len(factors[0])).m)
        return self.asarray(packed(factors, V.dtype, width))

    def _solve(self, V: Tall, triangles: Any, out: Tall) -> None:
        count, groups = len(triangles), triangles.shape[-1]
        v, o = RealPanel(V, groups), RealPanel(out, groups)
        _require_alike(v, o)
        _require_small("solve", triangles, v.m, o.m)
        self.launch(
            ("solve", v.dtype, _chunk_width("solve", o.m)),
            v.n * groups,
            *(*v.by_lines(), triangles, np.int32(count), *o.by_lines()),
            *(np.int64(v.n * groups), np.int32(groups)),
        )

    def _combine(self, V: Tall, coefficients: Any, out: Tall, add: Tall | None) -> None:
        groups = coefficients.shape[-1]
        v, o = RealPanel(V, groups), RealPanel(out, groups)
        a = RealPanel(as_panel(out)[:0] if add is None else add, groups)
        _require_alike(v, o, a)
        _require_small("combine", coefficients, v.m, o.m)
        self.launch(
            ("combine", v.dtype, _chunk_width("combine", o.m)),
            v.n * groups,
            *(*v.by_lines(), coefficients, *a.by_lines(), *o.by_lines()),
            *(np.int64(v.n * groups), np.int32(groups)),
        )

    def _bands(self, V: Tall) -> Iterator[tuple[slice, Tall]]:
        """Runs of V's rows, at least one, each with scratch space of its shape."""
        *blocks, n, k = V.shape
        height = max(n * BAND_BYTES // max(V.nbytes, 1), pieces(n, 8), 1)
        scratch = self.empty((*blocks, min(height, n), k), V.dtype)
        for top in range(0, max(n, 1), height):
            yield slice(top, top + height), scratch[..., : n - top, :]


def _sum_arguments(out: Tall, terms: Terms, most: int) -> list[Any]:
    """The arguments ``terms, c0, Y0, c1, Y1, …`` of product.cu."""
    if len(terms) > most:
        raise ValueError(f"a kernel adds at most {most} blocks, not {len(terms)}")
    shape, dtype = out.shape, out.dtype
    require_block(out, shape, dtype)
    arguments: list[Any] = [np.int32(len(terms))]
    for c, Y in terms:
        require_block(Y, shape, dtype)
        arguments += dtype.type(c), Y
    return arguments + [dtype.type(0), NULL] * (most - len(terms))


def _require_alike(*panels: RealPanel) -> None:
    kinds = {(panel.n, panel.array.dtype) for panel in panels}
    if len(kinds) > 1:
        raise ValueError(f"panels must agree in rows and dtype, but have {kinds}")


def _require_small(kernel: str, C: Any, rows: int, columns: int) -> None:
    if C.shape[1:3] != (rows, columns + -columns % _chunk_width(kernel, columns)):
        raise ValueError(f"the small matrix does not map {rows} real columns to {columns}")


def _chunk_width(kernel: str, columns: int) -> int:
    widths = CHUNK_WIDTHS[kernel]
    return next((W for W in widths if columns <= W), widths[-1])
