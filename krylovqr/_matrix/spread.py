"""A matrix whose rows are spread over ranks."""

import functools
from typing import Any

import numpy as np

from .._backends import Backend
from .._mpi import reductions_for
from .._mpi.halo import Halo, HaloOperator, PreparedHalo
from .._mpi.shard import Shard
from .._operators import Operator
from .._space.reductions import Reductions
from .csr import in_double
from .matrix import Matrix, fact


class SpreadMatrix(Matrix):
    """Its ``array`` is this rank's diagonal block, and the halo has the rest."""

    def __init__(self, halo: Halo, cost: float, comm: Any, dtype: Any = None, **facts: Any) -> None:
        """``cost`` is the entries in a row, on average over all ranks."""
        super().__init__(halo.diagonal, dtype, **facts)
        self.halo, self.cost, self.comm, self.where = halo, cost, comm, f" on rank {comm.rank}"

    def __reduce__(self) -> tuple[Any, ...]:
        return SpreadMatrix, (self.halo, self.cost, self.comm, self.dtype)

    @functools.cached_property
    def reductions(self) -> Reductions:
        return reductions_for(self.comm)

    def bind(self, backend: Backend, dtype: np.dtype, reductions: Any) -> Operator:
        if not reductions.spans(self.comm):
            raise ValueError("a DistributedMatrix must be on the same ranks as the solve's `comm`")
        key = backend, np.dtype(dtype)
        if key not in self.prepared:
            self.prepared[key] = PreparedHalo(self.halo, *key)
        return HaloOperator(self.prepared[key], reductions, self.cost)

    def adjoint(self) -> "SpreadMatrix":
        with self.reductions.together():
            AH = SpreadMatrix(Halo(self._joined().adjoint()), self.cost, self.comm, self.dtype)
        AH.location = self.location
        return AH

    @functools.cached_property
    def block(self) -> Matrix:
        block = Matrix(self.array, self.dtype)
        block.where = self.where
        return block

    @property
    def csr(self) -> Any:
        return self.block.csr

    @fact
    def _shard(self) -> Shard:
        return self._joined()

    @property
    def global_rows(self) -> int:
        return self.shard.columns

    def _joined(self) -> Shard:
        shard = self.halo.joined(self.reductions)
        return shard.with_values(in_double(shard.local).data)


def matrix_of(shard: Shard, dtype: Any) -> Matrix:
    """A square part of a matrix of that ``dtype``, made canonical so that a set-up can take it."""
    shard, comm = shard.renumbered(None), shard.reductions.comm
    if comm is None:
        return Matrix(shard.local, dtype)
    A = SpreadMatrix(Halo(shard), shard.entries / max(shard.columns, 1), comm, dtype, _shard=shard)
    A.reductions = shard.reductions
    return A


def stored(shard: Shard) -> Matrix:
    """A set-up's matrix, as it is kept for products. If no rank has ghosts, they send nothing."""
    reductions = shard.reductions
    rows, ghosts = reductions.sum(np.array([shard.rows, len(shard.ghosts)]))
    if not ghosts:
        return Matrix(shard.local)
    return SpreadMatrix(Halo(shard), shard.entries / rows, reductions.comm)
