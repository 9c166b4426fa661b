"""A method with a preconditioner, and the work that they are expected to take."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from .._solvers.gmres.options import DEFAULT_RESTART
from . import work
from .survey import Survey


class Habits(NamedTuple):
    """What a preconditioner usually costs where it suits: in products with A, and in steps."""

    set_up: float
    application: float
    steps: float


HABITS = {
    "none": Habits(0, 0, 100),
    "jacobi": Habits(1, 0.3, 60),
    "chebyshev": Habits(50, 5, 30),
    "amg": Habits(80, 5, 20),
    "two-grid": Habits(1200, 7, 35),
    "curl-cycle": Habits(400, 14, 12),
    "schur": Habits(150, 5, 60),
    "ilu": Habits(4000, 8, 100),
    "given": Habits(0, 5, 30),
}
NAMES = "jacobi", "chebyshev", "amg", "schur", "ilu", "lu"


@dataclass(frozen=True)
class Plan:
    method: str
    preconditioner: str  # "lu", or a key of HABITS
    reason: str  # goes on from "since"
    build: Callable[[], Any] = field(compare=False)
    slowness: float = 1  # how many times the usual steps it is expected to take
    restart: int = DEFAULT_RESTART
    #: Whether it is weaker than those before it, and so of use only if they break down.
    is_fallback: bool = False

    @property
    def title(self) -> str:
        M = {"none": "no preconditioner", "given": "the given M"}.get(self.preconditioner)
        return f"{self.method.upper()} with {M or self.preconditioner}"

    @property
    def sentence(self) -> str:
        return f"{self.title}, since {self.reason}."

    @property
    def is_direct(self) -> bool:
        return self.preconditioner == "lu"

    @property
    def is_on_host(self) -> bool:
        return self.preconditioner in ("ilu", "lu")

    @property
    def steps(self) -> float:
        return self.slowness * (1 if self.is_direct else HABITS[self.preconditioner].steps)

    def set_up_work(self, A: Survey) -> float:
        if self.is_direct:
            return work.factorization(A.lu_cost) if A.lu_fits else math.inf
        return HABITS[self.preconditioner].set_up * A.entries

    def solve_work(self, A: Survey, columns: int) -> float:
        if self.is_direct:  # a substitution waits for each row, and is half as fast as a product
            return work.step(self.method, A.rows, 2 * (A.lu_cost.entries + A.entries), columns)
        entries = (1 + HABITS[self.preconditioner].application) * A.entries
        return self.steps * work.step(self.method, A.rows, entries, columns)
