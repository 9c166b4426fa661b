"""Triangular factors as a preconditioner."""

from dataclasses import dataclass, replace

import numpy as np

from .._backends import Backend, Tall, host_backend
from .._backends.triangles import Triangles
from .._direct import Supernodal
from .._operators import LinearMap, Operator, Procedure
from .._space.reductions import Reductions
from .refined import Refined


@dataclass(frozen=True)
class Factors(LinearMap):
    triangles: Triangles | Supernodal | Refined
    complete: bool
    not_for_cg: str | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.triangles.rows, self.triangles.rows

    def bind(self, backend: Backend, dtype: np.dtype, reductions: Reductions) -> Operator:
        return _Substitution(backend, self)

    def adjoint(self) -> "Factors":
        return replace(self, triangles=self.triangles.adjoint())


class _Substitution(Procedure):
    """It runs on the host and in double precision, whatever the blocks."""

    def __init__(self, backend: Backend, factors: Factors) -> None:
        super().__init__(backend)
        self.substitution = factors.triangles.prepared(host_backend())
        self.cost = factors.triangles.entries / max(factors.triangles.rows, 1)
        self.converges_fast = factors.complete

    def run(self, B: Tall, X: Tall) -> None:
        if self.backend.xp is np:
            self.substitution.solve(B, X)
        else:
            block = self.backend.to_host(B)
            self.substitution.solve(block, block)
            self.backend.copy(self.backend.asarray(block), X)
