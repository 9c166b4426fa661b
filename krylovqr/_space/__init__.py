"""Where one call's tall arrays live: a backend, and this process's share of the rows."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._backends import Backend, Small, Tall
from .._backends.sparse import algebra_on
from .reductions import Reductions


@dataclass
class Space:
    backend: Backend
    reductions: Reductions
    n: int  # rows of this process
    row_offset: int
    n_global: int
    fallbacks: int = 0  # recoveries from a failed orthogonalization, so far
    sketch_level: int = 0  # how far this call has had to strengthen its sketch

    @classmethod
    def over(cls, backend: Backend, reductions: Reductions, shares: Sequence[int]) -> "Space":
        """The space in which rank r holds ``shares[r]`` consecutive rows."""
        rank = reductions.rank
        return cls(backend, reductions, shares[rank], sum(shares[:rank]), sum(shares))

    def count_fallback(self) -> None:
        self.fallbacks += 1

    def strengthen_sketch(self) -> None:
        self.sketch_level = 1

    def inner(self, U: Tall, V: Tall, groups: int) -> Small:
        return self.reductions.sum(self.backend.inner(U, V, groups))

    def largest(self, V: Tall) -> np.ndarray:
        return self.reductions.max(self.backend.largest(V))

    def norms(self, V: Tall) -> np.ndarray:
        """The norm of each column of a block, even where its square is out of range."""
        k = V.shape[1]
        norms = np.sqrt(self.inner(V, V, k).real.ravel())
        if squares_safely(norms, V.dtype).all():
            return norms
        largest = self.largest(V)[0]
        if (squares_safely(norms, V.dtype) | (largest == 0)).all():
            return norms
        scales = divisors(largest, V.dtype)
        G = self.backend.solve_gram(V, [scales.reshape(k, 1, 1)])
        return scales * np.sqrt(self.reductions.sum(G).real.ravel())

    def normalize(self, V: Tall, norms: np.ndarray, out: Tall) -> np.ndarray:
        """Divide each column of a block by about its norm; returns the divisors."""
        scales = divisors(norms, V.dtype)
        self.backend.solve(V, [scales.reshape(-1, 1, 1)], out)
        return scales

    def with_random_signs(self, V: Tall, size: float = 1) -> Tall:
        """A new block of V's rows times ±``size``, by a hash of their global index."""
        signs = self.backend.xp.sign(algebra_on(self.backend).noise(self.n, self.row_offset))
        return V * self.backend.asarray(size * signs[:, None], V.dtype)

    def random_block(self, width: int, dtype: np.dtype, seed: int | Sequence[int]) -> Tall:
        """Real entries, uniform around zero, which do not depend on how processes share rows."""
        bits = np.random.PCG64(seed).advance(int(self.row_offset) * width)
        entries = np.random.Generator(bits).random((self.n, width))
        entries -= 0.5
        return self.backend.asarray(entries, dtype)

    def take(self, V: Tall, columns: np.ndarray) -> Tall:
        """A new block of some of V's columns."""
        out = self.backend.empty((len(V), len(columns)), V.dtype)
        for target, source in _runs(columns):
            out[:, target] = V[:, source]
        return out

    def put(self, V: Tall, columns: np.ndarray, values: Tall) -> None:
        """The inverse of `take`."""
        for source, target in _runs(columns):
            V[:, target] = values[:, source]


def squares_safely(sizes: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Where sums of squares of numbers of these sizes are accurate in ``dtype``."""
    limit = 1e12 if dtype.char in "fF" else 1e130
    return (sizes > 1 / limit) & (sizes < limit)


def divisors(sizes: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Powers of two near ``sizes``, which divide exactly; 1 for zero, Inf and NaN."""
    most = np.finfo(dtype).maxexp - 3
    return np.ldexp(1.0, np.minimum(np.maximum(np.frexp(sizes)[1], -most), most))


def _runs(columns: np.ndarray) -> list[tuple[slice, slice]]:
    """Each run of consecutive indices, as its place in ``columns`` and the slice it stands for."""
    cuts = [0, *(np.flatnonzero(np.diff(columns) != 1) + 1).tolist(), len(columns)]
    return [
        (slice(start, stop), slice(int(columns[start]), int(columns[start]) + stop - start))
        for start, stop in itertools.pairwise(cuts)
        if stop > start
    ]
