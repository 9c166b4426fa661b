"""What a user may ask of `solve`."""

from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np

from .._operators.arguments import (
    checked_choice,
    checked_flag,
    checked_integer,
    checked_operator,
    checked_seed,
    checked_tolerance,
)
from .._orth.qr import SAFE_METHODS, checked_method
from ..preconditioners._amg.options import checked_vectors
from ..preconditioners._input import MatrixInput
from .plan import NAMES


class Tolerances(NamedTuple):
    rtol: float
    at_rounding_level: float  # accepted too, where rounding allows no better


def default_tolerances(dtype: np.dtype) -> Tolerances:
    return Tolerances(1e-4, 1e-2) if dtype.char in "fF" else Tolerances(1e-8, 1e-5)


@dataclass(frozen=True)
class Options:
    rtol: float | None = None
    atol: float = 0.0
    method: str = "auto"
    M: Any = "auto"
    near_null: Any = None
    orth: Any = None
    maxiter: int | None = None
    progress: bool = False
    device: str | None = None
    comm: Any = None
    rng: Any = 0

    @classmethod
    def of_keywords(cls, keywords: dict[str, Any]) -> "Options":
        known = [field.name for field in fields(cls)]
        if unknown := [name for name in keywords if name not in known]:
            raise TypeError(f"there is no option {unknown[0]!r}; there are {', '.join(known)}")
        return cls(**keywords)

    def checked(self, source: MatrixInput) -> "Options":
        """On all processes together."""
        with source.reductions.together():
            vectors = checked_vectors(self.near_null, "near_null", source, source.distributed)
            options = replace(self._checked(), near_null=vectors)
            if source.comm is not None and source.has_entries and not source.distributed:
                raise TypeError(
                    "with comm, A must be a DistributedMatrix or a matrix-free operator"
                )
        name = options.M if isinstance(options.M, str) else options.M is None
        if len(set(source.reductions.gather((options.method, name, vectors is None)))) > 1:
            raise ValueError("the ranks disagree on method, M or near_null")
        return options

    def _checked(self) -> "Options":
        M, orth, maxiter = self.M, self.orth, self.maxiter
        if isinstance(M, str):
            checked_choice(M, "M", ("auto", *NAMES))
        if self.device not in (None, "cpu", "cuda"):
            raise ValueError(f"device must be None, 'cpu' or 'cuda', not {self.device!r}")
        if orth is not None:
            checked_method(orth, "orth", 0, SAFE_METHODS)
        return Options(
            None if self.rtol is None else checked_tolerance(self.rtol, "rtol"),
            checked_tolerance(self.atol, "atol"),
            checked_choice(self.method, "method", ("auto", "cg", "minres", "gmres")),
            M if M is None or isinstance(M, str) else checked_operator(M, "M"),
            self.near_null,
            orth,
            None if maxiter is None else checked_integer(maxiter, "maxiter", 0, "None"),
            checked_flag(self.progress, "progress"),
            self.device,
            self.comm,
            checked_seed(self.rng),
        )

    @property
    def named_method(self) -> str | None:
        return None if self.method == "auto" else self.method

    @property
    def given_M(self) -> Any:
        return None if isinstance(self.M, str) else self.M

    @property
    def chooses_M(self) -> bool:
        return isinstance(self.M, str) and self.M == "auto"
