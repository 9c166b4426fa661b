"""A Krylov method with a preconditioner, and the work that they are expected to take."""

import math
from dataclasses import dataclass

from .._matrix import Matrix
from . import work
from .methods import Lu, Method

#: From so many columns on, CG's share a space.
SHARING = 4
#: Sharing saves none of so many steps, which a good preconditioner takes anyway.
LEAST_STEPS = 12


@dataclass(frozen=True)
class Plan:
    method: str  # "cg", "cocg", "minres" or "gmres"
    preconditioner: Method
    reason: str  # goes on from "since"
    restart: int
    #: Whether the preconditioner is that of an earlier A.
    is_stale: bool = False

    @property
    def title(self) -> str:
        name = self.preconditioner.name
        M = {"none": "no preconditioner", "given": "the given M"}.get(name, name)
        return f"{self.method.upper()} with {M}"

    @property
    def sentence(self) -> str:
        return f"{self.title}, since {self.reason}."

    @property
    def is_direct(self) -> bool:
        return isinstance(self.preconditioner, Lu)

    def steps(self, A: Matrix, columns: int) -> float:
        """A block of k columns needs about 1 / √k of CG's steps."""
        steps = self.preconditioner.steps(A)
        if self.method == "cg" and columns >= SHARING and steps > LEAST_STEPS:
            return LEAST_STEPS + (steps - LEAST_STEPS) / math.sqrt(columns)
        return steps

    def pace(self, A: Matrix, on_gpu: bool) -> float:
        return work.pace(A, on_gpu and not self.preconditioner.is_on_host, not self.is_direct)
