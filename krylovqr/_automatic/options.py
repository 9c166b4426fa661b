"""What is asked of `solve`, checked."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._operators import LinearMap
from .._orth.protocol import QrMethod


class Tolerances(NamedTuple):
    rtol: float
    error: float  # relative, in the maximum norm
    warning: float  # the error beyond which the user is warned
    at_rounding_level: float  # the residual that passes beside an atol, if it is rounding error


SINGLE, DOUBLE = Tolerances(1e-4, 1e-3, 1e-1, 1e-2), Tolerances(1e-8, 1e-6, 1e-3, 1e-5)


def default_tolerances(dtype: np.dtype) -> Tolerances:
    return SINGLE if dtype.char in "fF" else DOUBLE


@dataclass(frozen=True)
class Options:
    """None leaves the choice to us. ``M`` is a name, the user's own, or "none"."""

    rtol: float | None = None
    atol: float = 0.0
    method: str | None = None
    M: str | LinearMap | None = None
    near_null: np.ndarray | None = None
    orth: QrMethod | None = None
    maxiter: int | None = None
    progress: bool = False
    device: str | None = None
    comm: Any = None
    seed: int = 0
    solves: int = 1  # that are expected

    @property
    def bounds_error(self) -> bool:
        """Whether the error in x counts, and not only its residual."""
        return self.rtol is None and not self.atol

    @property
    def given_M(self) -> LinearMap | None:
        return self.M if isinstance(self.M, LinearMap) else None
