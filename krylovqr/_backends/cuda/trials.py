"""Each operation of the CUDA backend beside the array backend's, on shapes that hit the edges.

`krylovqr doctor` runs these on the user's GPU, and the tests in an emulator.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ..arrays import ArrayBackend, Small, Tall
from ..host_sparse import SparseArrays
from ..queue import Elimination, Limits, Queue
from ..types import Product
from . import CudaBackend, cuda_backend, set_up_trials
from .kernels import MOST_LINKS, MOST_UPDATES, PIECE, THREADS
from .sparse_algebra import DeviceSparse

DTYPES = [np.dtype(code) for code in "fdFD"]


class Shape(NamedTuple):
    blocks: int
    n: int
    groups: int
    b: int

    def __str__(self) -> str:
        return "x".join(map(str, self))


SHAPES = [
    Shape(1, 1, 1, 1),
    Shape(3, 0, 2, 2),  # a process with no rows
    Shape(1, 1100, 1, 1),  # a vector
    Shape(1, 9, 2, 1),
    Shape(1, 259, 1, 3),
    Shape(1, 257, 1, 16),  # a block of CG
    Shape(1, 50, 3, 11),  # several, which do not fill a sweep
    Shape(1, 37, 1, 35),  # row-major, and wide enough for cuBLAS
    Shape(33, 41, 1, 1),  # column-major
    Shape(17, 53, 5, 1),  # independent columns
    Shape(3, 45, 3, 6),
    Shape(2, 3, 261, 1),  # more groups than a block has threads
]
#: The longest row, the type of the indices, and whether the values are real.
PRODUCT_OPTIONS = [
    (3, np.int32, False),
    (40, np.int64, False),
    (20, np.int32, True),
    (5, np.int64, True),
]


class Trial:
    """Random operands, the same on every backend."""

    def __init__(self, backend: ArrayBackend, shape: Shape, dtype: np.dtype) -> None:
        self.backend, self.shape, self.dtype = backend, shape, dtype
        self.groups, self.m = shape.groups, shape.blocks * shape.b
        self.rng = np.random.default_rng(shape)
        self.storage: list[Tall] = []

    def random(self, *shape: int) -> np.ndarray:
        values = self.rng.standard_normal(shape)
        return values + 1j * self.rng.standard_normal(shape) if self.dtype.kind == "c" else values

    def scalar(self) -> complex:
        return self.random(1).item()

    def panel(self, blocks: int | None = None, b: int | None = None, step: int = 1) -> Tall:
        """``step`` spaces or reverses the blocks; what lies between them must survive."""
        blocks, k = blocks or self.shape.blocks, self.groups * (b or self.shape.b)
        whole = self.random(blocks * abs(step), self.shape.n, k)
        self.storage.append(self.backend.asarray(whole, self.dtype))
        return self.storage[-1][::step]

    def block(self) -> Tall:
        return self.panel(blocks=1)[0]

    def small(self, rows: int, columns: int) -> Small:
        return self.random(self.groups, rows, columns) / np.sqrt(rows)

    def triangle(self) -> Small:
        diagonal = self.rng.uniform(1, 2, (self.groups, 1, self.m)) * np.eye(self.m)
        return np.triu(self.small(self.m, self.m), 1) / 2 + diagonal

    def matrix(self, rows: int, longest: int, index: Any = np.int32, real: bool = False) -> Any:
        """Unsorted, with duplicates and empty rows."""
        return self.matrix_of(self.rng.integers(0, longest + 1, rows), index, real)

    def matrix_of(self, lengths: np.ndarray, index: Any = np.int32, real: bool = False) -> Any:
        rows, n = len(lengths), self.shape.n
        starts = np.append(0, lengths.cumsum() * (n > 0))
        values = self.random(starts[-1]) / lengths.max(initial=1) ** 0.5
        columns = self.rng.integers(0, max(n, 1), starts[-1])
        A = scipy.sparse.csr_array((values.real if real else values, columns, starts), (rows, n))
        A.indices, A.indptr = A.indices.astype(index), A.indptr.astype(index)
        return self.backend.matrix(A, self.dtype)


def add(t: Trial) -> None:
    for count in (1, 2, 3, 4):
        out = t.block()
        t.backend.add(out, [(t.scalar(), t.block() if i else out) for i in range(count)])


def product(t: Trial) -> None:
    for count, option in enumerate(PRODUCT_OPTIONS):
        out = t.block()[: t.shape.n // 2 + 1]
        terms = [(t.scalar(), t.block()[: len(out)] if i else out) for i in range(count)]
        t.backend.product(t.matrix(len(out), *option), t.block(), out, t.scalar(), terms)


def long_rows(t: Trial) -> None:
    """First, last and side by side, of whole pieces and not, among rows that are mostly empty."""
    lengths = t.rng.integers(0, 3, 300)
    lengths[[0, 70, 71, 200, -1]] = 700, 2 * PIECE, 2300, PIECE + 1, 300
    X, out = t.panel(blocks=1, b=1)[0], t.backend.empty((len(lengths), t.groups), t.dtype)
    t.backend.product(t.matrix_of(lengths), X, out)
    t.storage.append(out)


def chained_products(t: Trial) -> None:
    """More than one launch holds, each reading what the last wrote; then some of other kinds."""
    n, blocks = t.shape.n, [t.block() for _ in range(3)]
    A, real, wide = t.matrix(n, 9), t.matrix(n, 9, real=True), t.matrix(n, 3, np.int64)
    steps: list[Product] = []
    for i, matrix in enumerate([A] * (MOST_LINKS + 2) + [wide, real, real]):
        X, out, other = (blocks[(i + j) % 3] for j in range(3))
        steps.append((matrix, X, out, 0.5, (out, None, other)[i // 2 % 3]))
    t.backend.products(steps)
    top = t.block()[: min(n // 2, 300)]
    down = t.matrix(len(top), 300)
    t.backend.products([(A, blocks[0], blocks[1], 1, None), (down, blocks[1], top, -1, None)])


def recurrence(t: Trial) -> list:
    coefficients = t.random(3, 3)
    coefficients[0, 2] = 0
    A = t.matrix(t.shape.n, 4)
    t.backend.recurrence(A, t.panel(blocks=4), coefficients)
    return [t.backend.product_inner(A, t.block(), t.block(), t.groups)]


def count_sketch(t: Trial) -> list:
    plain = t.backend.count_sketch(t.panel(), 2**64 - 3, 7, 1, 0)
    return [plain, t.backend.count_sketch(t.panel(step=-2), 11, 26, 4, 2**33)]


def inner(t: Trial) -> list:
    U, V = t.panel(), t.panel(step=2)
    pairs = [(U, U), (V, V), (U, V), (U, U[:1]), (t.panel(blocks=1, b=3), V), (U[:0], U)]
    return [t.backend.inner(left, right, t.groups) for left, right in pairs]


def solve(t: Trial) -> None:
    V = t.panel(step=2)
    t.backend.solve(V, [t.triangle()], t.panel(blocks=t.m, b=1))
    t.backend.solve(t.panel(blocks=t.m, b=1), [t.triangle()], t.panel())
    t.backend.solve(V, [t.triangle(), t.triangle()], V)


def wide_solve(t: Trial) -> list:
    """Too many columns for shared memory. That is slow to emulate, so few rows must do."""
    if t.groups > 1 or t.shape.n > 40:
        return []
    wide = Trial(t.backend, Shape(2, t.shape.n, 1, 65 if t.dtype.kind == "f" else 33), t.dtype)
    wide.storage = t.storage
    return solve_gram(wide)


def solve_gram(t: Trial) -> list:
    V, factors = t.panel(), [t.triangle()]
    return [t.backend.solve_gram(V, factors), t.backend.solve_gram(V, factors, V)]


def combine(t: Trial) -> None:
    V, X, b = t.panel(step=-1), t.block(), t.shape.b
    t.backend.combine(V, t.small(t.m, 2), t.panel(blocks=1, b=2))
    t.backend.combine(t.panel(b=1), t.small(t.shape.blocks, 17), t.panel(blocks=1, b=17))
    t.backend.combine(V, t.small(t.m, b), X, add=X)
    t.backend.combine(V, t.small(t.m, b), V[-1], add=X)
    t.backend.combine(V, t.small(t.m, t.m), V)


def cg_steps(t: Trial) -> list:
    b = t.shape.b
    t.backend.advance(t.block(), t.block(), t.block(), t.small(b, b), t.small(b, b))
    return [t.backend.combine_gram(t.block(), t.small(b, b), t.block())]


@dataclass
class Map:
    """A queue's view of a matrix; without ``matrix`` it is an operator like any other."""

    backend: ArrayBackend
    prepared: Any
    matrix: Any

    def apply(self, X: Tall, out: Tall) -> None:
        self.backend.product(self.prepared, X, out)

    def apply_inner(self, X: Tall, out: Tall, groups: int) -> Small:
        return self.backend.product_inner(self.prepared, X, out, groups)


def watching_queue(t: Trial, basis_limit: float = np.inf) -> Queue:
    """Its last group is idle, unless that is the only one."""
    queue = t.backend.queue(Limits(1e6, basis_limit), lambda local: local, t.dtype, True)
    scales = t.rng.uniform(1, 2, (t.groups, t.shape.b))
    scales[max(t.groups - 1, 1) :] = 0
    queue.watch(scales, t.rng.uniform(0, 1, scales.shape), np.ones(scales.shape))
    return queue


def _definite(t: Trial) -> Small:
    root = t.small(t.shape.b, t.shape.b)
    return root.conj().mT @ root + np.eye(t.shape.b)


def queued_passes(t: Trial) -> list:
    b = t.shape.b
    if b > t.backend.widest_group(t.dtype):
        return []
    queue, sums = watching_queue(t), []
    for option in PRODUCT_OPTIONS:
        A = t.matrix(t.shape.n, *option)
        sums.append(queue.apply_inner(Map(t.backend, A, A), t.block(), t.block()))
    sums.append(queue.apply_inner(Map(t.backend, A, None), t.block(), t.block()))
    X, S, Z, C = t.block(), t.block(), t.block(), queue.put(t.small(b, b))
    queue.advance(X, S, Z, C, queue.ratio(queue.put(_definite(t)), C))
    queue.apply(Map(t.backend, A, A), S, Z)
    for _ in range(MOST_UPDATES // 2 + 1):
        queue.combine(X, queue.adjoint(queue.ratio(queue.put(_definite(t)), C)), S)
        queue.combine(S, queue.negative(C), X, add=Z)
    sums += queue.subtract_gram(S, C, Z), queue.inner(X, S)
    return [queue.get(C) for C in sums]


def queued_algebra(t: Trial) -> list:
    """Two steps, in the second of which the first group breaks."""
    b = t.shape.b
    if b > t.backend.widest_group(t.dtype):
        return []
    queue = watching_queue(t, basis_limit=1.5 * b)
    outcomes: list[np.ndarray] = []
    for is_singular in False, True:
        G, denominator, C = queue.put(_definite(t)), _definite(t), queue.put(t.small(b, b))
        denominator[0] *= not is_singular
        with np.errstate(all="ignore"):
            results = [queue.ratio(queue.put(denominator), queue.multiply(queue.adjoint(C), G))]
        if b == 1:  # the rotation's sign is free
            before = Elimination(*(queue.put(t.small(1, 1)) for _ in Elimination._fields))
            R = queue.eliminate(before, C, G)
            results += *queue.cholesky(G), *R[:2], *R[7:9], R.column_sum_before
            results += [queue.multiply(R.inverse, x) for x in (R.c, R.s_tilde, R.column_sum)]
            results += [queue.multiply(x, queue.adjoint(R.c_tilde)) for x in (R.s, R.c_tilde)]
        results.append(queue.track(results[0], C, G))
        outcomes += (np.array(part, float) for part in queue.synchronize())
        outcomes += map(queue.get, results)
    return outcomes


def largest(t: Trial) -> list:
    V = t.panel(step=2)
    V[0, -1:, 0] = -np.inf
    V[-1, :1, -1] = np.nan
    return [t.backend.largest(V), t.backend.largest(t.block())]


def sparse_algebra(t: Trial) -> list:
    return _set_up(set_up_trials.sparse_algebra, t)


def coarsening(t: Trial) -> list:
    return _set_up(set_up_trials.coarsening, t)


def _set_up(trial: Callable[..., list], t: Trial) -> list:
    """Set-ups work in double precision, and on matrices that have rows."""
    if np.finfo(t.dtype).bits < 64 or not t.shape.n:
        return []
    algebra = DeviceSparse(t.backend) if isinstance(t.backend, CudaBackend) else SparseArrays()
    return trial(algebra, t.rng, 2 * t.shape.n, t.dtype)


OPERATIONS: list[Callable[[Trial], list | None]] = [
    *(add, product, long_rows, chained_products, recurrence, count_sketch, inner, solve),
    *(solve_gram, wide_solve, combine, cg_steps, queued_passes, queued_algebra, largest),
    *(sparse_algebra, coarsening),
]


def check(operation: Callable[[Trial], list | None], shape: Shape, dtype: np.dtype) -> None:
    """Compare what the operation returns, and every array that it could have written."""
    outcomes = []
    for backend in cuda_backend(), ArrayBackend():
        trial = Trial(backend, shape, dtype)
        returned = operation(trial) or []
        outcomes.append([backend.to_host(array) for array in returned + trial.storage])
    for actual, expected in zip(*outcomes, strict=True):
        scale = np.abs(expected[np.isfinite(expected)]).max(initial=1)
        tolerance = 100 * np.finfo(dtype).eps * scale
        np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance, strict=True)


def filling_shapes() -> list[Shape]:
    """Blocks that give every resident thread of the device work, and some a second turn."""
    entries = cuda_backend().kernels.device.resident_blocks * THREADS * 9 // 8
    return [Shape(1, entries // groups + 1, groups, b) for groups, b in ((1, 1), (5, 1), (1, 4))]


def check_fences(shape: Shape, dtype: np.dtype, repeats: int) -> None:
    """Sums over the whole grid, launched back to back, must be right and repeat to the bit.

    The operands take turns, so that a share left over from the sum before would show.
    """
    t = Trial(cuda_backend(), shape, dtype)
    queue, blocks = watching_queue(t), [t.block() for _ in range(3)]
    sums = [[queue.inner(blocks[0], V) for V in blocks] for _ in range(repeats)]
    actual = np.array([[queue.get(C) for C in row] for row in sums])
    exact = [t.backend.to_host(V).astype(actual.dtype) for V in blocks]
    expected = [ArrayBackend().inner(exact[0], V, t.groups) for V in exact]
    np.testing.assert_allclose(actual[0], expected, rtol=0, atol=10 * np.finfo(dtype).eps * shape.n)
    if (actual != actual[0]).any():
        raise AssertionError("the same sum gave different results")
