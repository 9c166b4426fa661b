"""Factors with a fixed number of steps of iterative refinement, which is still a linear map."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from .._backends import Backend
from .._backends.triangles import Triangles
from .._direct import Supernodal


@dataclass(frozen=True)
class Refined:
    """Σ (I − M·A)ᵏ·M for k up to ``steps``, where the factors M invert a matrix near A."""

    A: csr_array
    factors: Supernodal | Triangles
    steps: int

    @property
    def rows(self) -> int:
        return self.factors.rows

    @property
    def entries(self) -> int:
        return (self.steps + 1) * self.factors.entries + self.steps * self.A.nnz

    def adjoint(self) -> "Refined":
        return Refined(self.A.T.conj().tocsr(), self.factors.adjoint(), self.steps)

    def prepared(self, host: Backend) -> "_Refinement":
        return _Refinement(self, host)


class _Refinement:
    def __init__(self, refined: Refined, host: Backend) -> None:
        self.A, self.steps, self.M = refined.A, refined.steps, refined.factors.prepared(host)

    def solve(self, B: np.ndarray, X: np.ndarray) -> None:
        """In double precision. X may be B."""
        Y = B.astype(np.promote_types(B.dtype, float))
        self.M.solve(Y, Y)
        with np.errstate(all="ignore"):  # overflow shows in the result
            for _ in range(self.steps):
                R = B - self.A @ Y
                self.M.solve(R, R)
                Y += R
            X[...] = Y
