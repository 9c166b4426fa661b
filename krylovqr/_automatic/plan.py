"""A Krylov method with a preconditioner, and the work that they are expected to take."""

from dataclasses import dataclass

from .._matrix import Matrix
from .._solvers.gmres.options import DEFAULT_RESTART
from . import work
from .methods import Lu, Method


@dataclass(frozen=True)
class Plan:
    method: str  # "cg", "cocg", "minres" or "gmres"
    preconditioner: Method
    reason: str  # goes on from "since"
    slowness: float = 1  # how many times the usual steps it is expected to take
    restart: int = DEFAULT_RESTART
    #: Whether it is weaker than those before it, and so of use only if they break down.
    is_fallback: bool = False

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

    @property
    def steps(self) -> float:
        return self.slowness * self.preconditioner.steps

    def set_up_work(self, A: Matrix) -> float:
        return self.preconditioner.cost(A).set_up

    def solve_work(self, A: Matrix, columns: int) -> float:
        entries = A.entries + self.preconditioner.cost(A).application
        steps = 1 if self.is_direct else self.steps
        return steps * work.step(self.method, A.global_rows, entries, columns)
