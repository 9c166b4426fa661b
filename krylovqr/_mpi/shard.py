"""One process's rows of a sparse matrix, with the algebra that a set-up needs.

This is the seam between one process and many. Alone, a process has no ghosts, and every method
is one call of a kernel, on the host or on a GPU: wherever ``local`` is, and its vectors with it.
Under MPI every method is collective, unless it says otherwise.
"""

import functools
import math
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from .._backends import location, on_host
from .._backends.arrays import index_type
from .._backends.host_sparse import RowSummary, TooManyEntries, places_in
from .._backends.sparse import algebra_of
from .._space.reductions import Reductions


@dataclass(frozen=True, eq=False)
class Shard:
    """Consecutive rows of a matrix whose columns are shared out among the ranks too.

    The columns of ``local`` are this rank's own, and then the *ghosts*: others' that it touches.
    """

    local: csr_array
    starts: np.ndarray  # rank r owns the columns starts[r] : starts[r + 1]
    ghosts: np.ndarray  # their global indices, in the order of their owners
    reductions: Reductions

    @classmethod
    def block_diagonal(cls, block: csr_array, reductions: Reductions) -> "Shard":
        """The matrix that has each rank's block on its diagonal."""
        return cls(block, starts_of(block.shape[1], reductions), np.zeros(0, np.int64), reductions)

    @classmethod
    def from_rows(cls, rows: csr_array, starts: np.ndarray, reductions: Reductions) -> "Shard":
        """From rows with global column indices, whose values it shares. Not collective."""
        if location(rows) == "cuda":
            return cls.block_diagonal(rows, reductions)
        first, end = starts[reductions.rank : reductions.rank + 2].tolist()
        columns = rows.indices[: rows.nnz]
        foreign = np.flatnonzero((columns < first) | (columns >= end))
        ghosts, places = np.unique(columns[foreign].astype(np.int64), return_inverse=True)
        shape = rows.shape[0], end - first + len(ghosts)
        index = index_type(rows.nnz, *shape)
        columns = (columns - index_type(first).type(first)).astype(index, copy=False)
        columns[foreign] = end - first + places
        local = csr_array((rows.data[: rows.nnz], columns, rows.indptr.astype(index)), shape)
        return cls(local, starts, ghosts, reductions)

    @classmethod
    def identity(cls, rows: np.ndarray, columns: np.ndarray, reductions: Reductions) -> "Shard":
        """It moves a vector from the starts ``columns`` to the starts ``rows``. Not collective."""
        mine = np.arange(*rows[reductions.rank : reductions.rank + 2])
        ones = np.ones(len(mine)), mine, np.arange(len(mine) + 1)
        return cls.from_rows(csr_array(ones, (len(mine), columns[-1])), columns, reductions)

    @functools.cached_property
    def algebra(self) -> Any:
        return algebra_of(self.local)

    @property
    def xp(self) -> Any:
        """NumPy or CuPy."""
        return self.algebra.xp

    @property
    def is_on_device(self) -> bool:
        return self.xp is not np

    @property
    def rows(self) -> int:
        return self.local.shape[0]

    @property
    def own(self) -> int:
        """How many columns this rank owns."""
        return self.local.shape[1] - len(self.ghosts)

    @property
    def first(self) -> int:
        return int(self.starts[self.reductions.rank])

    @property
    def columns(self) -> int:
        """How many all ranks have together."""
        return int(self.starts[-1])

    @functools.cached_property
    def entries(self) -> int:
        """How many all ranks have together."""
        return int(self.reductions.sum(np.array(self.local.nnz)))

    @functools.cached_property
    def summary(self) -> RowSummary:
        """Of a square matrix. Not collective."""
        return self.algebra.summarize(self.local)

    @functools.cached_property
    def sources(self) -> dict[int, slice]:
        """Where each neighbour's columns lie among the ghosts. Not collective."""
        return by_rank(np.searchsorted(self.ghosts, self.starts))

    @functools.cached_property
    def wanted(self) -> dict[int, np.ndarray]:
        """The own columns that are each neighbour's ghosts."""
        asked = {rank: self.ghosts[part] for rank, part in self.sources.items()}
        return {rank: ids - self.first for rank, ids in self.reductions.deliver(asked).items()}

    @functools.cached_property
    def transposition(self) -> "Shard":
        """`transposed`, kept."""
        return self.transposed()

    def drop_caches(self) -> None:
        """Frees the `summary` and the `transposition`, which outweigh the matrix together."""
        for name in "summary", "transposition":
            vars(self).pop(name, None)

    def with_values(self, values: np.ndarray) -> "Shard":
        """Not collective."""
        return replace(self, local=self.algebra.with_values(self.local, values))

    def squared_moduli(self) -> "Shard":
        """|aᵢⱼ|², in the pattern of A. Not collective."""
        values = self.local.data
        return self.with_values(np.square(abs(values) if values.dtype.kind == "c" else values))

    def on_host(self) -> "Shard":
        """Not collective."""
        return replace(self, local=self.algebra.to_host(self.local)) if self.is_on_device else self

    def sample(self, rows: np.ndarray) -> csr_array:
        """A few rows of ``local``, on the host. Not collective."""
        return self.algebra.to_host(self.algebra.take(self.local, rows))

    def placed(self, values: Any) -> Any:
        """An array from anywhere, where ``local`` is. Not collective."""
        return self.xp.asarray(values) if self.is_on_device else on_host(values)

    def total(self, values: np.ndarray) -> Any:
        """The sum of a vector over all ranks."""
        return self.reductions.sum(np.array(values.sum().item())).item()

    def largest(self, values: np.ndarray, least: float = 0) -> float:
        """The maximum of a real vector over all ranks, if it exceeds ``least``."""
        mine = np.maximum(values.max().item() if values.size else least, least)
        return float(self.reductions.max(np.array(mine, float)))

    def in_global_columns(self) -> csr_array:
        """This rank's rows, with the columns numbered as in the whole matrix. Not collective."""
        A = self.local
        if self.reductions.size == 1:
            return A
        columns = np.append(self.first + np.arange(self.own), self.ghosts)[A.indices]
        return csr_array((A.data, columns, A.indptr), (self.rows, self.columns)).sorted_indices()

    def with_ghosts(self, values: np.ndarray) -> np.ndarray:
        """The rows of an array for the own columns, followed by those for the ghosts."""
        if self.reductions.size == 1:
            return values
        ghosts = np.empty((len(self.ghosts), *values.shape[1:]), values.dtype)
        self.reductions.exchange(
            {rank: values[rows] for rank, rows in self.wanted.items()},
            {rank: ghosts[part] for rank, part in self.sources.items()},
        )
        return np.concatenate([values, ghosts]) if len(ghosts) else values

    def times(self, X: np.ndarray) -> np.ndarray:
        """A·X for a vector or block."""
        X = X.astype(np.promote_types(self.local.dtype, X.dtype), copy=False)
        return self.algebra.times(self.local, self.with_ghosts(X))

    def transpose_times(self, x: np.ndarray) -> np.ndarray:
        """Aᵀ·x for a vector."""
        y = self.algebra.transpose_times(self.local, x)
        received = {rank: np.empty(len(rows), y.dtype) for rank, rows in self.wanted.items()}
        theirs = {rank: y[self.own :][part] for rank, part in self.sources.items()}
        self.reductions.exchange(theirs, received)
        for rank, rows in self.wanted.items():
            y[rows] += received[rank]
        return y[: self.own]

    def scaled(
        self, left: np.ndarray, right: np.ndarray, shift: np.ndarray | None = None
    ) -> "Shard":
        """diag(left)·A·diag(right) + diag(shift), in the pattern of A."""
        right = self.with_ghosts(right)
        return replace(self, local=self.algebra.scale(self.local, left, right, shift))

    def renumbered(self, order: np.ndarray | None) -> "Shard":
        """A sorted copy without duplicates or zeros. Each rank may put its unknowns in an order."""
        ghosts = self.ghosts
        if self.reductions.size > 1:
            places = np.arange(self.own) if order is None else places_in(order, self.own)
            ghosts = self.with_ghosts(places.astype(np.int64) + self.first)[self.own :]
        return replace(self, local=self.algebra.canonical(self.local, order), ghosts=ghosts)

    def transposed(self) -> "Shard":
        T, starts = self.algebra.transpose(self.local), starts_of(self.rows, self.reductions)
        if self.reductions.size == 1:
            return replace(self, local=T, starts=starts)
        parcels = {
            rank: (self.ghosts[part], T[self.own + part.start : self.own + part.stop])
            for rank, part in self.sources.items()
        }
        entries = [np.zeros(0, np.int64)], [np.zeros(0, np.int64)], [T.data[:0]]
        for rank, (ids, rows) in self.reductions.deliver(parcels).items():
            entries[0].append(np.repeat(ids - self.first, np.diff(rows.indptr)))
            entries[1].append(rows.indices + starts[rank])
            entries[2].append(rows.data)
        i, j, values = map(np.concatenate, entries)
        ghosts, j = np.unique(j, return_inverse=True)
        T = csr_array((T.data, T.indices, T.indptr[: self.own + 1]), (self.own, self.rows))
        coupling = csr_array((values, (i, j)), (self.own, len(ghosts)))
        return Shard(side_by_side(T, coupling), starts, ghosts, self.reductions)

    def adjoint(self) -> "Shard":
        T = self.transposed()
        return T.with_values(T.local.data.conj()) if T.local.dtype.kind == "c" else T

    def moved(self, starts: np.ndarray) -> "Shard":
        """The same square matrix, with its rows and columns shared out in another way."""
        if np.array_equal(starts, self.starts):
            return self
        move = Shard.identity(starts, self.starts, self.reductions)
        return move.product(self, move.transposed())

    def plus(self, other: "Shard") -> "Shard":
        """Not collective."""
        ghosts = np.union1d(self.ghosts, other.ghosts)
        local = self.algebra.add(self._local_over(ghosts), other._local_over(ghosts))
        return replace(self, local=local, ghosts=ghosts)

    def product(self, *others: "Shard", limit: float = math.inf) -> "Shard":
        """With one or two more factors. `TooManyEntries` if a rank would exceed its limit."""
        factors = [self]
        for other in others:
            factors.append(other._with_rows_for(factors[-1]))
        try:
            local = self.algebra.multiply(*(factor.local for factor in factors), limit=limit)
        except TooManyEntries:
            local = None
        if self.reductions.max(np.array(float(local is None))) or local is None:
            raise TooManyEntries
        return Shard.settled(local, factors[-1].starts, factors[-1].ghosts, self.reductions)

    @classmethod
    def settled(
        cls, local: csr_array, starts: np.ndarray, ghosts: np.ndarray, reductions: Reductions
    ) -> "Shard":
        """Takes over ``local``, whose ghosts may repeat, be unused or unsorted. Not collective."""
        if len(ghosts):
            own = local.shape[1] - len(ghosts)
            foreign = np.flatnonzero(local.indices >= own)
            ghosts, places = np.unique(ghosts[local.indices[foreign] - own], return_inverse=True)
            local.indices[foreign] = own + places
            shape = local.shape[0], own + len(ghosts)
            local = csr_array((local.data, local.indices, local.indptr), shape)
        return cls(local, starts, ghosts, reductions)

    def _local_over(self, ghosts: np.ndarray) -> csr_array:
        """``local`` for a sorted superset of the ghosts."""
        A, own = self.local, self.own
        if np.array_equal(ghosts, self.ghosts):
            return A
        columns, foreign = A.indices.copy(), np.flatnonzero(A.indices >= own)
        columns[foreign] = own + np.searchsorted(ghosts, self.ghosts)[columns[foreign] - own]
        return csr_array((A.data, columns, A.indptr), (self.rows, own + len(ghosts)))

    def _with_rows_for(self, left: "Shard") -> "Shard":
        """With a row for each column of ``left``: its own rows, and then copies of the ghosts'."""
        parcels = {rank: self._global_rows(rows) for rank, rows in left.wanted.items()}
        received = self.reductions.deliver(parcels).values()
        if not received:
            return replace(self)  # new on every rank, so that all or none have `wanted` cached
        A = self.local
        lengths, ids, values = map(np.concatenate, zip(*received, strict=True))
        foreign = (ids < self.first) | (ids >= self.first + self.own)
        columns = np.where(foreign, A.shape[1] + foreign.cumsum() - 1, ids - self.first)
        shape = A.shape[0] + len(lengths), A.shape[1] + int(foreign.sum())
        index = index_type(A.nnz + len(ids), *shape)
        arrays = (
            np.concatenate([A.data, values]),
            np.concatenate([A.indices, columns], dtype=index),
            np.concatenate([A.indptr, A.nnz + lengths.cumsum()], dtype=index),
        )
        ghosts = np.concatenate([self.ghosts, ids[foreign]])
        return Shard.settled(csr_array(arrays, shape), self.starts, ghosts, self.reductions)

    def _global_rows(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Their lengths, global columns and values."""
        some = self.local[rows]
        ids, foreign = some.indices + np.int64(self.first), some.indices >= self.own
        ids[foreign] = self.ghosts[some.indices[foreign] - self.own]
        return np.diff(some.indptr), ids, some.data


def starts_of(count: int, reductions: Reductions) -> np.ndarray:
    """Where each rank's things start, and where the last end, if this rank has ``count``."""
    return np.cumsum([0, *reductions.gather(int(count))], dtype=np.int64)


def by_rank(cuts: np.ndarray) -> dict[int, slice]:
    return {rank: slice(a, b) for rank, (a, b) in enumerate(pairwise(cuts.tolist())) if a < b}


def side_by_side(left: csr_array, right: csr_array) -> csr_array:
    """[left | right], where ``right`` has few entries. Without columns there, it is ``left``."""
    if not right.shape[1]:
        return left
    shape = left.shape[0], left.shape[1] + right.shape[1]
    index = index_type(left.nnz + right.nnz, *shape)
    ends = np.repeat(left.indptr[1:], np.diff(right.indptr))
    columns = np.insert(left.indices.astype(index, copy=False), ends, right.indices + left.shape[1])
    starts = np.add(left.indptr, right.indptr, dtype=index)
    return csr_array((np.insert(left.data, ends, right.data), columns, starts), shape)
