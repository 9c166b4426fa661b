"""Factors of a distributed matrix that rank 0 holds for all."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._backends import Backend, Tall
from ..._mpi.shard import Shard
from ..._operators import Operator
from ..._space.reductions import Reductions
from .._interface import Matrix, Procedure, Setup, SpreadMatrix, stored
from .cost import Cost, estimate_cost
from .factors import Factors


def on_first_rank(starts: np.ndarray) -> np.ndarray:
    """The starts of the same rows if rank 0 has them all."""
    return np.append(0, np.full(len(starts) - 1, starts[-1]))


def estimate_shard_cost(A: Shard) -> Cost:
    """`estimate_cost`, which rank 0 finds for all."""
    whole = A.moved(on_first_rank(A.starts)).local
    return Cost(*A.reductions.max(np.array(estimate_cost(whole), float)).tolist())


@dataclass(frozen=True)
class Gathered(Setup):
    """The other ranks have factors with no rows."""

    gather: Matrix | SpreadMatrix
    factors: Factors
    scatter: Matrix | SpreadMatrix
    comm: Any = None

    @classmethod
    def of(cls, A: Shard, factors: Factors) -> "Gathered":
        gather = Shard.identity(on_first_rank(A.starts), A.starts, A.reductions)
        return cls(stored(gather), factors, stored(gather.transposed()), A.reductions.comm)

    def bind(self, backend: Backend, dtype: np.dtype, reductions: Reductions) -> Operator:
        if not reductions.spans(self.comm):
            raise ValueError("lu of a DistributedMatrix must be applied on the ranks that hold it")
        return _Gathered(self, backend, dtype, reductions)

    def adjoint(self) -> "Gathered":
        return replace(self, factors=self.factors.adjoint())


class _Gathered(Procedure):
    strong = True

    def __init__(
        self, setup: Gathered, backend: Backend, dtype: np.dtype, reductions: Reductions
    ) -> None:
        super().__init__(backend)
        parts = setup.gather, setup.factors, setup.scatter
        self.gather, self.factors, self.scatter = (
            part.bind(backend, dtype, reductions) for part in parts
        )
        self.rows, self.cost = setup.gather.rows, self.factors.cost

    def run(self, B: Tall, X: Tall) -> None:
        whole_B, whole_X = (self.workspace(name, B, self.rows) for name in "BX")
        self.gather.apply(B, whole_B)
        self.factors.apply(whole_B, whole_X)
        self.scatter.apply(whole_X, X)
