"""Maps that are put together from the inverses of two blocks."""

import copy
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .._backends import Backend, Tall, Terms
from .._backends.arrays import index_type
from .._backends.sparse import algebra_of
from .._matrix import Matrix
from .._operators import LinearMap, Operator, Procedure
from .._space.reductions import Reductions


@dataclass(frozen=True)
class Sum(LinearMap):
    first: LinearMap
    second: LinearMap

    @property
    def shape(self) -> tuple[int, int]:
        return self.first.shape

    def bind(self, backend: Backend, dtype: np.dtype, reductions: Reductions) -> Operator:
        return _Sum(*(part.bind(backend, dtype, reductions) for part in (self.first, self.second)))

    def adjoint(self) -> "Sum":
        return Sum(self.first.adjoint(), self.second.adjoint())


class _Sum(Operator):
    def __init__(self, first: Operator, second: Operator) -> None:
        super().__init__(first.backend)
        self.first, self.second, self.cost = first, second, first.cost + second.cost
        self.is_queueable = first.is_queueable and second.is_queueable

    def apply(self, X: Tall, out: Tall, alpha: complex = 1, terms: Terms = ()) -> None:
        self.first.apply(X, out, alpha, terms)
        self.second.apply(X, out, alpha, [(1, out)])

    def inexact(self) -> Operator | None:
        first, second = self.first.inexact(), self.second.inexact()
        return _Sum(first or self.first, second or self.second) if first or second else None


@dataclass(frozen=True)
class Block:
    """Some of the unknowns, and an approximate inverse on them, which ``sign`` multiplies."""

    take: Matrix
    put: Matrix
    inverse: LinearMap
    sign: float = 1

    @classmethod
    def of(cls, members: np.ndarray, inverse: LinearMap, sign: float = 1) -> "Block":
        algebra, columns = algebra_of(members), np.flatnonzero(members)
        count, index = len(columns), index_type(len(members))
        arrays = (
            algebra.xp.ones(count),
            columns.astype(index),
            algebra.xp.arange(count + 1, dtype=index),
        )
        take = Matrix(algebra.csr(*arrays, (count, len(members))))
        return cls(take, take.adjoint(), inverse, sign)

    def adjoint(self) -> "Block":
        return Block(self.take, self.put, self.inverse.adjoint(), self.sign)


@dataclass(frozen=True)
class BlockSubstitution(LinearMap):
    """The inverse of a block-triangular matrix, or without ``coupling`` a block-diagonal one.

    ``coupling`` maps the early block's solution into the late block's equations.
    """

    early: Block
    late: Block
    coupling: LinearMap | None
    comm: Any = None
    not_for_cg: str | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.late.put.rows, self.late.put.rows

    def bind(self, backend: Backend, dtype: np.dtype, reductions: Reductions) -> Operator:
        if self.comm is not None and not reductions.spans(self.comm):
            raise ValueError(
                "schur of a DistributedMatrix must be applied on the ranks that hold it"
            )
        return _BlockSubstitution(self, backend, dtype, reductions)

    def adjoint(self) -> "BlockSubstitution":
        early, late = self.late.adjoint(), self.early.adjoint()
        coupling = self.coupling and self.coupling.adjoint()
        return BlockSubstitution(early, late, coupling, self.comm, self.not_for_cg)


class _BlockSubstitution(Procedure):
    def __init__(
        self, setup: BlockSubstitution, backend: Backend, dtype: np.dtype, reductions: Reductions
    ) -> None:
        super().__init__(backend)
        blocks, arguments = (setup.early, setup.late), (backend, dtype, reductions)
        self.takes = [block.take.bind(*arguments) for block in blocks]
        self.puts = [block.put.bind(*arguments) for block in blocks]
        self.inverses = [block.inverse.bind(*arguments) for block in blocks]
        self.coupling = setup.coupling and setup.coupling.bind(*arguments)
        self.signs = [block.sign for block in blocks]
        self.rows = [block.take.rows for block in blocks]
        self.converges_fast = any(inverse.converges_fast for inverse in self.inverses)
        self.cost = max(inverse.cost for inverse in self.inverses)
        self.is_queueable = setup.comm is None and all(M.is_queueable for M in self.inverses)

    def run(self, B: Tall, X: Tall) -> None:
        F, Y = (
            [self.workspace(f"{name}{i}", B, rows) for i, rows in enumerate(self.rows)]
            for name in "FY"
        )
        self.takes[0].apply(B, F[0], self.signs[0])
        self.inverses[0].apply(F[0], Y[0])
        self.takes[1].apply(B, F[1], self.signs[1])
        if self.coupling:
            self.coupling.apply(Y[0], F[1], -self.signs[1], [(1, F[1])])
        self.inverses[1].apply(F[1], Y[1])
        self.puts[0].apply(Y[0], X)
        self.puts[1].apply(Y[1], X, 1, [(1, X)])

    def inexact(self) -> Self | None:
        faster = [inverse.inexact() for inverse in self.inverses]
        if not any(faster):
            return None
        other = copy.copy(self)
        other.inverses = [fast or exact for fast, exact in zip(faster, self.inverses, strict=True)]
        return other
