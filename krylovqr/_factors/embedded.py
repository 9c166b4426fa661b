"""The inverse of a matrix whose rows are not those of the blocks."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._backends import Backend, Tall
from .._matrix import Matrix
from .._operators import LinearMap, Operator, Procedure
from .._space.reductions import Reductions


@dataclass(frozen=True)
class Embedded(LinearMap):
    """outward·inverse·inward."""

    inward: Matrix
    inverse: LinearMap
    outward: Matrix
    comm: Any = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.outward.rows, self.inward.shape[1]

    def bind(self, backend: Backend, dtype: np.dtype, reductions: Reductions) -> Operator:
        if self.comm is not None and not reductions.spans(self.comm):
            raise ValueError("lu of a DistributedMatrix must be applied on the ranks that hold it")
        parts = self.inward, self.inverse, self.outward
        return _Embedded(self.inward.rows, *(p.bind(backend, dtype, reductions) for p in parts))

    def adjoint(self) -> "Embedded":
        inward, outward = self.outward.adjoint(), self.inward.adjoint()
        return Embedded(inward, self.inverse.adjoint(), outward, self.comm)


class _Embedded(Procedure):
    converges_fast = True

    def __init__(self, rows: int, inward: Operator, inverse: Operator, outward: Operator) -> None:
        super().__init__(inverse.backend)
        self.inward, self.inverse, self.outward = inward, inverse, outward
        self.rows, self.cost = rows, inverse.cost

    def run(self, B: Tall, X: Tall) -> None:
        inner_B, inner_X = (self.workspace(name, B, self.rows) for name in "BX")
        self.inward.apply(B, inner_B)
        self.inverse.apply(inner_B, inner_X)
        self.outward.apply(inner_X, X)
