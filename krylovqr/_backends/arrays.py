"""The operations on tall arrays, in plain array code: the reference for every other backend.

Layout
------
A *block* is a C-contiguous ``(n, k)`` array. A *panel* is a stack of blocks, ``(blocks, n, k)``,
with any stride between blocks; one block serves as a panel of length 1. The k columns
form ``groups`` runs of b = k / groups neighbours, and each group is one tall matrix of
m = blocks·b columns, in which column ``block·b + c`` is ``panel[block, :, group·b + c]``.

Small matrices are NumPy arrays in double precision with a leading axis over the groups. All tall
operands of one call have the same dtype, n and number of groups, but may differ in b. n may be 0.
Each operation is one pass over memory, and only those that return a host array wait for a device.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from .memory import memory_size
from .queue import Limits, Queue
from .types import Product, Small, Tall, Terms


class ArrayBackend:
    """Tall operations for any NumPy-like module ``xp``."""

    name = "arrays"
    #: Whether an operation returns before it is done, so that the host can work meanwhile.
    is_asynchronous = False
    xp: Any = np
    sparse: Any = scipy.sparse

    def empty(self, shape: tuple[int, ...], dtype: np.dtype) -> Tall:
        return self.xp.empty(shape, dtype)

    def zeros(self, shape: tuple[int, ...], dtype: np.dtype) -> Tall:
        out = self.empty(shape, dtype)
        out.fill(0)
        return out

    def asarray(self, array: Any, dtype: Any = None) -> Any:
        """``array`` on this device, C-contiguous; copied only if need be."""
        return self.xp.ascontiguousarray(self.xp.asarray(array, dtype=dtype))

    def to_host(self, array: Any) -> np.ndarray:
        return array

    def uniform(self, shape: tuple[int, ...], dtype: np.dtype, seed: int) -> Tall:
        """Real pseudo-random entries in ±1/2, made on the device. Each backend has its own."""
        return self.asarray(np.random.default_rng(seed).uniform(-0.5, 0.5, shape), dtype)

    def memory(self) -> float:
        """The most bytes that one allocation can hope for."""
        return memory_size()

    def widest_group(self, dtype: np.dtype) -> int:
        """The largest b at which dense work on a block still runs near the speed of memory."""
        return 16

    def matrix(self, A: Any, dtype: np.dtype, like: Any = None) -> Any:
        """Prepare a CSR matrix, from the host or this device, to multiply blocks of ``dtype``.

        It may be rectangular, unsorted and hold duplicates, and is never changed. A real matrix
        stays real beside complex blocks. ``like`` is a prepared matrix of the same pattern, whose
        indices may then be shared.
        """
        values = A.data.astype(value_type(A.dtype, dtype), copy=False)  # A.astype sorts A
        return type(A)((values, A.indices, A.indptr), shape=A.shape)

    def without_copies(self, A: Any) -> Any:
        """The same prepared matrix, which will not be copied into another layout."""
        return A

    def queue(
        self, limits: Limits, total: Callable[[Small], Small], dtype: np.dtype, may_defer: bool
    ) -> Queue:
        """For a short recurrence on blocks of ``dtype``.

        With ``may_defer`` there is one process, and the operators are queueable.
        """
        return Queue(self, limits, total)

    def clear(self, out: Tall) -> None:
        """out = 0, for a block."""
        out.fill(0)

    def copy(self, X: Tall, out: Tall) -> None:
        """out = X, for blocks that may differ in precision."""
        out[...] = X

    def add(self, out: Tall, terms: Terms) -> None:
        """out = Σ c·Y over one to four blocks, any of which may be ``out``."""
        out[...] = sum(c * Y for c, Y in terms)

    def product(self, A: Any, X: Tall, out: Tall, alpha: complex = 1, terms: Terms = ()) -> None:
        """out = α·A·X + Σ c·Y over at most three blocks. ``out`` may be a Y, but not X."""
        self.add(out, [(alpha, A @ X), *terms])

    def products(self, products: Iterable[Product]) -> None:
        """One after the other."""
        for A, X, out, alpha, Y in products:
            self.product(A, X, out, alpha, () if Y is None else [(1, Y)])

    def product_inner(self, A: Any, X: Tall, out: Tall, groups: int) -> Small:
        """out = A·X for a Hermitian A, returning Xᴴ·out."""
        self.product(A, X, out)
        return self.inner(X, out, groups)

    def recurrence(self, A: Any, K: Tall, coefficients: np.ndarray) -> None:
        """K[j+1] = α·A·K[j] + β·K[j] + γ·K[j−1] for row j = (α, β, γ); the first γ is 0."""
        for j, row in enumerate(coefficients):
            self.product(A, K[j], K[j + 1], *recurrence_step(K, j, row))

    def count_sketch(self, V: Tall, key: int, rows: int, nonzeros: int, offset: int) -> Tall:
        """The panel S·V, on the device, for the ±1 matrix S that `sketch_entries` defines."""
        n = V.shape[-2]
        buckets, signs = sketch_entries(key, rows, nonzeros, offset, n)
        starts = np.arange(n + 1) * nonzeros
        S = scipy.sparse.csc_array((signs.ravel(), buckets.ravel(), starts), shape=(rows, n))
        S = self.matrix(S.tocsr(), V.dtype)
        out = self.empty((len(as_panel(V)), rows, V.shape[-1]), V.dtype)
        for block, sketched in zip(as_panel(V), out, strict=True):
            self.product(S, block, sketched)
        return out

    def inner(self, U: Tall, V: Tall, groups: int) -> Small:
        """UᴴV."""
        left, right = as_matrices(U, groups), as_matrices(V, groups)
        return widened(self.to_host(left.conj().transpose(0, 2, 1) @ right))

    def solve(self, V: Tall, factors: Sequence[Small], out: Tall) -> None:
        """out = V·R₀⁻¹·R₁⁻¹⋯ by substitution; each R is upper triangular with a real diagonal.

        ``out`` may be V. Inf or NaN in a column of V or R never reaches an earlier column.
        """
        groups = len(factors[0])
        Q = as_matrices(V, groups)
        for R in factors:
            R = self.asarray(R, V.dtype)
            Q = self.xp.stack([self._substitute(Q[g], R[g]) for g in range(groups)])
        store_matrices(Q, out)

    def solve_gram(self, V: Tall, factors: Sequence[Small], out: Tall | None = None) -> Small:
        """QᴴQ for the Q that `solve` gives, to the same bits; Q is kept only in a given ``out``."""
        Q = self.empty(V.shape, V.dtype) if out is None else out
        self.solve(V, factors, Q)
        return self.inner(Q, Q, len(factors[0]))

    def combine(self, V: Tall, C: Small, out: Tall, add: Tall | None = None) -> None:
        """out = add + V·C. ``out`` may be ``add``, or any of V's blocks."""
        result = as_matrices(V, len(C)) @ self.asarray(C, V.dtype)
        if add is not None:
            result += as_matrices(add, len(C))
        store_matrices(result, out)

    def combine_gram(self, V: Tall, C: Small, out: Tall) -> Small:
        """out += V·C for blocks of one shape, returning outᴴ·out."""
        self.combine(V, C, out, add=out)
        return self.inner(out, out, len(C))

    def advance(self, X: Tall, S: Tall, Z: Tall, step: Small, beta: Small) -> None:
        """X += S·step, then S = Z + S·beta, for blocks of one shape."""
        self.combine(S, step, X, add=X)
        self.combine(S, beta, S, add=Z)

    def largest(self, V: Tall) -> np.ndarray:
        """The largest real or imaginary part in each column, ``(blocks, k)``; NaN if it has one."""
        V = as_panel(V)
        if V.shape[1] == 0:
            return np.zeros(V.shape[::2])
        parts = (V.real, V.imag) if V.dtype.kind == "c" else (V,)
        extremes = [bound for part in parts for bound in (part.max(axis=1), -part.min(axis=1))]
        return widened(self.to_host(self.xp.stack(extremes))).max(axis=0)

    def _substitute(self, V: Any, R: Any) -> Any:
        return scipy.linalg.get_blas_funcs("trsm", (R, V))(1, R, V, side=1) if len(V) else V


def as_panel(V: Tall) -> Tall:
    return V[None] if V.ndim == 2 else V


def as_matrices(V: Tall, groups: int) -> Any:
    """Each group's tall matrix, ``(groups, n, m)``: a view where the layout allows."""
    blocks, n, k = as_panel(V).shape
    b = k // groups
    return V.reshape(blocks, n, groups, b).transpose(2, 1, 0, 3).reshape(groups, n, blocks * b)


def store_matrices(matrices: Any, out: Tall) -> None:
    """The inverse of `as_matrices`."""
    blocks, n, k = as_panel(out).shape
    groups = len(matrices)
    stacked = matrices.reshape(groups, n, blocks, k // groups).transpose(2, 1, 0, 3)
    out.reshape(stacked.shape)[...] = stacked


def recurrence_step(K: Tall, j: int, row: np.ndarray) -> tuple[complex, Terms]:
    """The α and the nonzero terms of step j of `ArrayBackend.recurrence`."""
    alpha, beta, gamma = row.tolist()
    return alpha, [(c, K[i]) for c, i in ((beta, j), (gamma, j - 1)) if c]


def sketch_entries(
    key: int, rows: int, nonzeros: int, offset: int, n: int
) -> tuple[np.ndarray, np.ndarray]:
    """Where and with which sign rows ``offset … offset + n`` land, each ``(n, nonzeros)``.

    Entry t of global row i comes from SplitMix64 at counter i·nonzeros + t, and falls in the t-th
    of ``nonzeros`` equal bands of the sketch's rows.
    """
    z = np.arange(offset * nonzeros, (offset + n) * nonzeros, dtype=np.uint64).reshape(n, nonzeros)
    z = z * np.uint64(0x9E3779B97F4A7C15) + np.uint64(key)
    z = (z ^ (z >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> 27)) * np.uint64(0x94D049BB133111EB)
    z ^= z >> 31
    band = rows // nonzeros
    buckets = (((z >> 32) * band) >> 32).astype(np.int64) + band * np.arange(nonzeros)
    return buckets, 1.0 - 2.0 * (z & 1)


def value_type(values: np.dtype, blocks: np.dtype) -> np.dtype:
    """The dtype in which a matrix is stored to multiply ``blocks``."""
    return np.dtype(blocks) if values.kind == "c" else np.finfo(blocks).dtype


def index_type(*sizes: int) -> np.dtype:
    """The narrowest dtype for the indices of a matrix with these dimensions and entries."""
    return np.dtype(np.int32 if max(sizes) < 2**31 else np.int64)


def widened(small: np.ndarray) -> np.ndarray:
    return small.astype(np.promote_types(small.dtype, np.float64), copy=False)
