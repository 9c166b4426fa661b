"""The inverse of a matrix whose rows are not those of the blocks."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._backends import Backend, Tall
from ..._operators import Operator
from ..._space.reductions import Reductions
from .._interface import Matrix, Procedure, Setup, SpreadMatrix


@dataclass(frozen=True)
class Embedded(Setup):
    """outward·inverse·inward."""

    inward: Matrix | SpreadMatrix
    inverse: Setup
    outward: Matrix | SpreadMatrix
    comm: Any = None

    def bind(self, backend: Backend, dtype: np.dtype, reductions: Reductions) -> Operator:
        if self.comm is not None and not reductions.spans(self.comm):
            raise ValueError("lu of a DistributedMatrix must be applied on the ranks that hold it")
        parts = self.inward, self.inverse, self.outward
        return _Embedded(self.inward.rows, *(p.bind(backend, dtype, reductions) for p in parts))

    def adjoint(self) -> "Embedded":
        inward, outward = self.outward.adjoint(), self.inward.adjoint()
        return Embedded(inward, self.inverse.adjoint(), outward, self.comm)


class _Embedded(Procedure):
    strong = True

    def __init__(self, rows: int, inward: Operator, inverse: Operator, outward: Operator) -> None:
        super().__init__(inverse.backend)
        self.inward, self.inverse, self.outward = inward, inverse, outward
        self.rows, self.cost = rows, inverse.cost

    def run(self, B: Tall, X: Tall) -> None:
        inner_B, inner_X = (self.workspace(name, B, self.rows) for name in "BX")
        self.inward.apply(B, inner_B)
        self.inverse.apply(inner_B, inner_X)
        self.outward.apply(inner_X, X)
