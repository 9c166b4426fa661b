"""The tall operations on the C++ kernels."""

import copy
import importlib
import math
from collections.abc import Callable, Sequence
from importlib.util import find_spec
from typing import Any

import numpy as np

from ..arrays import ArrayBackend, Small, Tall, Terms, as_panel
from ..queue import Limits
from ..real_form import from_real, to_real
from ..threads import requested_threads, usable_cores
from .matrix import LINE, CpuMatrix, aligned
from .queue import CpuQueue

#: `largest` folds so many rows into one.
FOLDED_ROWS = 256


def instruction_sets() -> list[str]:
    """Those that are built and that this processor runs, widest first."""
    names = _kernels("portable").instruction_sets()
    return [name for name in names if find_spec(f"._kernels_{name}", __package__)]


def _kernels(instruction_set: str) -> Any:
    return importlib.import_module(f"._kernels_{instruction_set}", __package__)


class CpuBackend(ArrayBackend):
    name = "cpu"

    def __init__(self, instruction_set: str | None = None) -> None:
        self.instruction_set = instruction_set or instruction_sets()[0]
        self.kernels = _kernels(self.instruction_set)
        self.threads = requested_threads() or usable_cores()

    @property
    def threads(self) -> int:
        return self.kernels.threads()

    @threads.setter
    def threads(self, count: int) -> None:
        self.kernels.set_threads(count)

    def empty(self, shape: tuple[int, ...], dtype: np.dtype) -> Tall:
        """Aligned to cache lines, with blocks an odd number of lines apart to spread them out."""
        itemsize = np.dtype(dtype).itemsize
        block_bytes = math.prod(shape[-2:]) * itemsize
        if block_bytes < 4096:
            return np.empty(shape, dtype)
        blocks, pitch = math.prod(shape[:-2]), (-(-block_bytes // LINE) | 1) * LINE
        strides = (pitch, shape[-1] * itemsize, itemsize)[-len(shape) :]
        return np.ndarray(shape, dtype, aligned(blocks * pitch), 0, strides)

    def widest_group(self, dtype: np.dtype) -> int:
        return min(max(4 * self.kernels.VECTOR_BYTES // dtype.itemsize, 8), 32)

    def matrix(self, A: Any, dtype: np.dtype, like: Any = None) -> CpuMatrix:
        return CpuMatrix(self.kernels, A, dtype, like)

    def without_copies(self, A: CpuMatrix) -> CpuMatrix:
        plain = copy.copy(A)
        plain.may_copy = plain.may_pad = False
        return plain

    def queue(
        self, limits: Limits, total: Callable[[Small], Small], dtype: np.dtype, may_defer: bool
    ) -> CpuQueue:
        return CpuQueue(self, self.kernels, limits, total, dtype, is_alone=may_defer)

    def clear(self, out: Tall) -> None:
        self.kernels.clear(out)

    def copy(self, X: Tall, out: Tall) -> None:
        self.kernels.copy(X, out)

    def add(self, out: Tall, terms: Terms) -> None:
        (alpha, X), *rest = terms
        self.kernels.add(X, out, alpha, rest)

    def product(self, A: Any, X: Tall, out: Tall, alpha: complex = 1, terms: Terms = ()) -> None:
        self.kernels.product(A.compiled_for(X), X, out, alpha, terms)

    def product_inner(self, A: Any, X: Tall, out: Tall, groups: int) -> Small:
        G = _gram_buffer(X, X, groups)
        self.kernels.product_inner(A.compiled_for(X), X, out, G)
        return from_real(G, X.dtype)

    def recurrence(self, A: Any, K: Tall, coefficients: np.ndarray) -> None:
        levels = A.levels_in_cache(K[0].nbytes, self.threads) if len(K) > 2 else 1
        reach = A.pattern.reach if levels > 1 else 0
        self.kernels.recurrence(A.compiled_for(K), K, coefficients.astype(complex), reach, levels)

    def count_sketch(self, V: Tall, key: int, rows: int, nonzeros: int, offset: int) -> Tall:
        out = np.empty((math.prod(V.shape[:-2]), rows, V.shape[-1]), V.dtype)
        self.kernels.count_sketch(V, key, nonzeros, offset, out)
        return out

    def inner(self, U: Tall, V: Tall, groups: int) -> Small:
        G = _gram_buffer(U, V, groups)
        self.kernels.inner(U, V, G)
        return from_real(G, V.dtype)

    def solve(self, V: Tall, factors: Sequence[Small], out: Tall) -> None:
        self.kernels.solve(V, to_real(np.array(factors), V.dtype), out, None)

    def solve_gram(self, V: Tall, factors: Sequence[Small], out: Tall | None = None) -> Small:
        G = _gram_buffer(V, V, len(factors[0]))
        self.kernels.solve(V, to_real(np.array(factors), V.dtype), out, G)
        return from_real(G, V.dtype)

    def combine(self, V: Tall, C: Small, out: Tall, add: Tall | None = None) -> None:
        self.kernels.combine(V, to_real(C, V.dtype), out, add, None)

    def combine_gram(self, V: Tall, C: Small, out: Tall) -> Small:
        G = _gram_buffer(out, out, len(C))
        self.kernels.combine(V, to_real(C, V.dtype), out, out, G)
        return from_real(G, V.dtype)

    def largest(self, V: Tall) -> np.ndarray:
        """NumPy is slow along short rows, so runs of them are laid side by side."""
        V = as_panel(V)
        blocks, n, k = V.shape
        if k == 1 or n < FOLDED_ROWS or not V.size:
            return super().largest(V)
        whole = n - n % FOLDED_ROWS
        folded = super().largest(V[:, :whole].reshape(blocks, -1, FOLDED_ROWS * k))
        rest = super().largest(V[:, whole:])
        return np.maximum(folded.reshape(blocks, FOLDED_ROWS, k).max(axis=1), rest)

    def advance(self, X: Tall, S: Tall, Z: Tall, step: Small, beta: Small) -> None:
        self.kernels.advance(X, S, Z, to_real(step, X.dtype), to_real(beta, X.dtype))


def _gram_buffer(U: Tall, V: Tall, groups: int) -> Small:
    parts = 2 if V.dtype.kind == "c" else 1
    rows = parts * U.shape[-1] // groups * (len(U) if U.ndim == 3 else 1)
    columns = parts * V.shape[-1] // groups * (len(V) if V.ndim == 3 else 1)
    return np.empty((groups, rows, columns))
