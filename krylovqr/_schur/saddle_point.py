"""The four blocks of A = [[K, F], [G, C]], on one process or spread over ranks."""

import functools
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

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
        top, bottom = A.local[~second], A.local[second]
        K, G = _columns(A, ~second, top, bottom)
        F, C = _columns(A, second, top, bottom)
        return cls(K, F, G, C)

    @functools.cached_property
    def D(self) -> np.ndarray:
        return self.K.local.diagonal()

    @functools.cached_property
    def eliminated_diagonal(self) -> np.ndarray:
        """The diagonal of G·D⁻¹·F."""
        G, transpose = self.G.in_global_columns(), self._relative_F.transposed().in_global_columns()
        return G.multiply(transpose).sum(axis=1)

    def complement_diagonal(self, factor: float = 1) -> np.ndarray:
        """The diagonal of `complement`."""
        return self.C.local.diagonal() - factor * self.eliminated_diagonal

    def complement(self, factor: float = 1) -> Shard:
        """C − factor·G·D⁻¹·F."""
        product = self.G.product(self._relative_F)
        return self.C.plus(product.with_values(-factor * product.local.data))

    @functools.cached_property
    def _relative_F(self) -> Shard:
        return self.F.scaled(1 / self.D, np.ones(self.F.own))


def multiplications(left: Shard, right: Shard) -> int:
    """How many their product takes on all ranks together."""
    lengths = left.with_ghosts(np.diff(right.local.indptr))
    return int(left.reductions.sum(lengths[left.local.indices].sum(dtype=np.int64)))


def _columns(A: Shard, members: np.ndarray, *parts: csr_array) -> list[Shard]:
    """Some columns of each part of A's rows, numbered anew."""
    starts = starts_of(members.sum(), A.reductions)
    numbers = A.with_ghosts(np.where(members, starts[A.reductions.rank] + members.cumsum() - 1, -1))
    kept = numbers >= 0
    ghosts = numbers[A.own :][kept[A.own :]]
    return [Shard.settled(part[:, kept], starts, ghosts, A.reductions) for part in parts]
