"""The four blocks of A = [[K, F], [G, C]], on one process or spread over ranks."""

import functools
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from .._backends import on_host
from .._mpi.shard import Shard, starts_of


@dataclass(frozen=True)
class SaddlePoint:
    """D stands for the diagonal of K. Under MPI every method is collective."""

    K: Shard
    F: Shard
    G: Shard
    C: Shard

    @classmethod
    def split(cls, A: Shard, second: np.ndarray) -> "SaddlePoint":
        top, bottom = (A.algebra.take(A.local, np.flatnonzero(rows)) for rows in (~second, second))
        K, G = _columns(A, ~second, top, bottom)
        F, C = _columns(A, second, top, bottom)
        return cls(K, F, G, C)

    @functools.cached_property
    def D(self) -> np.ndarray:
        return self.K.algebra.diagonal(self.K.local)

    @functools.cached_property
    def eliminated_diagonal(self) -> np.ndarray:
        """The diagonal of G·D⁻¹·F."""
        G, transpose = self.G.in_global_columns(), self._relative_F.transposed().in_global_columns()
        return self.G.algebra.row_products(G, transpose)

    def complement_diagonal(self, factor: float = 1) -> np.ndarray:
        """The diagonal of `complement`."""
        return self.C.algebra.diagonal(self.C.local) - factor * self.eliminated_diagonal

    def complement(self, factor: float = 1) -> Shard:
        """C − factor·G·D⁻¹·F."""
        product = self.G.product(self._relative_F)
        return self.C.plus(product.with_values(-factor * product.local.data))

    @functools.cached_property
    def _relative_F(self) -> Shard:
        return self.F.scaled(1 / self.D, self.F.xp.ones(self.F.own))


def multiplications(left: Shard, right: Shard) -> int:
    """How many their product takes on all ranks together."""
    lengths = left.with_ghosts(right.local.indptr[1:] - right.local.indptr[:-1])
    return left.total(lengths[left.local.indices])


def _columns(A: Shard, members: np.ndarray, *parts: csr_array) -> list[Shard]:
    """Some columns of each part of A's rows, numbered anew."""
    starts = starts_of(members.sum(), A.reductions)
    before = int(starts[A.reductions.rank]) - 1
    numbers = A.with_ghosts(np.where(members, before + members.cumsum(), -1))
    ghosts = on_host(numbers[A.own :])
    taken = (A.algebra.take_columns(part, numbers >= 0) for part in parts)
    return [Shard.settled(part, starts, ghosts[ghosts >= 0], A.reductions) for part in taken]
