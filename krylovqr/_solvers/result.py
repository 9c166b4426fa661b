"""What a solve returns."""

import enum
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np


class ConvergenceWarning(UserWarning):
    """A solve ended before every column's true residual passed."""


class ScalingWarning(UserWarning):
    """A solve passed its test on a few large rows of A, and left the others unsolved."""


class Status(enum.Enum):
    """How a solve ended. The last three are breakdowns, and have a negative ``info``."""

    #: Every column's true residual passes.
    CONVERGED = "converged"
    #: It took ``maxiter`` steps.
    MAX_ITERATIONS = "max_iterations"
    #: The residual no longer falls, or far too slowly for the steps that remain.
    STALLED = "stalled"
    #: The residual is as small as rounding allows, but above the tolerance.
    PRECISION_LIMIT = "precision_limit"
    #: The callback raised `StopIteration`.
    STOPPED = "stopped"
    #: A or M appears to be singular.
    SINGULAR = "singular"
    #: CG was given an A or M that is not Hermitian and definite.
    NOT_POSITIVE_DEFINITE = "not_positive_definite"
    #: A or M returned NaN or Inf.
    NOT_FINITE = "not_finite"


@dataclass
class Stats:
    """The work that a solve did.

    Attributes
    ----------
    orth : str
        The orthogonalizer's name.
    block_size : int
        Columns that shared a Krylov space at the start.
    s : int
        The most steps between orthogonalizations; if a fixed s had to be lowered, the last value.
    matvecs, preconditioner_applications : int
        Columns to which A and M were applied.
    reductions : int
        Sums over all rows, each a global message under MPI.
    fallbacks : int
        Recoveries from a panel that was too ill-conditioned, or from an unlucky sketch.
    single_precision_cycles : int
        GMRES's cycles, or CG's stages, that ``mixed_precision`` ran in single precision.
    orthogonality_loss : float or None
        The largest ‖I − QᴴQ‖₂ over GMRES's cycles, if ``measure_orthogonality`` was set.
    """

    orth: str
    block_size: int = 1
    s: int = 1
    matvecs: int = 0
    preconditioner_applications: int = 0
    reductions: int = 0
    fallbacks: int = 0
    single_precision_cycles: int = 0
    orthogonality_loss: float | None = None


@dataclass(frozen=True, eq=False)
class State:
    """What a callback is given.

    Attributes
    ----------
    iteration : int
        Steps so far.
    residual_norms : ndarray
        An estimate for each column.
    """

    iteration: int
    residual_norms: np.ndarray


@dataclass(frozen=True, eq=False)
class Result:
    """The outcome of a solve. It unpacks and indexes as the pair ``(x, info)``.

    Attributes
    ----------
    x : array
        The solution, of B's shape. It is always finite.
    info : int
        0 if solved, the number of steps (at least 1) if not converged, negative after a breakdown.
    status : Status
    message : str
        What happened, and what to try next.
    iterations : int
        Steps taken by the slowest column.
    residual_norms : ndarray, shape (k,)
        The true ‖b − A·x‖ of each column.
    history : ndarray, shape (iterations + 1, k)
        Estimates of those norms at the start and after each step.
    stats : Stats
    """

    x: Any = field(repr=False)
    info: int
    status: Status
    message: str
    iterations: int
    residual_norms: np.ndarray = field(repr=False)
    history: np.ndarray = field(repr=False)
    stats: Stats

    @property
    def converged(self) -> bool:
        """Whether every column's true residual passes."""
        return self.status is Status.CONVERGED

    def __iter__(self) -> Iterator[Any]:
        return iter((self.x, self.info))

    def __getitem__(self, index: Any) -> Any:
        return (self.x, self.info)[index]

    def __len__(self) -> int:
        return 2
