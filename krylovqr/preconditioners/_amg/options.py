"""The keywords of `amg` that shape the hierarchy."""

import warnings
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from ..._backends import on_host
from ..._operators.arguments import checked_array, checked_choice, checked_integer
from .._input import MatrixInput
from .._structure import Symmetry

COARSE_ROWS = 200  # by default, coarsening ends here

PER_LEVEL = ("strength", "aggregate", "smooth", "improve_candidates")
_PYAMG_ONLY = ("diagonal_dominance", *PER_LEVEL)
_REPLACED = ("presmoother", "postsmoother", "coarse_solver")
_KNOWN = ("BH", "symmetry", "max_levels", "max_coarse", "keep", *_PYAMG_ONLY)


@dataclass(frozen=True)
class Options:
    B: np.ndarray | None  # near-null vectors of A
    BH: np.ndarray | None  # and of its adjoint
    symmetry: Symmetry | None
    max_levels: int
    max_coarse: int | None  # in nodes
    for_pyamg: dict[str, Any]  # those that only PyAMG's set-up can honour

    @classmethod
    def checked(cls, given: dict, B: Any, source: MatrixInput, coupled: bool) -> "Options":
        if unknown := given.keys() - {*_KNOWN, *_REPLACED}:
            raise TypeError(f"amg has no option {min(unknown)!r}; PyAMG's are {', '.join(_KNOWN)}")
        if replaced := [name for name in _REPLACED if name in given]:
            warnings.warn(
                f"amg ignores {', '.join(replaced)}: it has its own parallel smoother (see "
                "`sweeps`) and coarse solver. For PyAMG's, pass its solver's aspreconditioner() "
                "as M",
                stacklevel=3,
            )
        for_pyamg = {name: given[name] for name in _PYAMG_ONLY if name in given}
        if coupled and for_pyamg:
            raise TypeError(
                f"{min(for_pyamg)} needs PyAMG's set-up, which cannot span ranks: leave out "
                "either it or coupled=True"
            )
        symmetry, max_coarse = given.get("symmetry"), given.get("max_coarse")
        if symmetry is not None:
            checked_choice(symmetry, "symmetry", ("hermitian", "symmetric", "nonsymmetric"))
        return cls(
            checked_vectors(B, "B", source, coupled),
            checked_vectors(given.get("BH"), "BH", source, coupled),
            cast(Symmetry | None, symmetry),
            checked_integer(given.get("max_levels", 20), "max_levels", least=1),
            None if max_coarse is None else checked_integer(max_coarse, "max_coarse", least=0),
            for_pyamg,
        )

    def shared(self) -> tuple[Any, ...]:
        """What all ranks of a coupled hierarchy must agree on."""
        widths = (V if V is None else V.shape[1] for V in (self.B, self.BH))
        return self.symmetry, self.max_levels, self.max_coarse, *widths

    def in_order(self, order: np.ndarray | None) -> "Options":
        B, BH = (V if V is None or order is None else V[order] for V in (self.B, self.BH))
        return replace(self, B=B, BH=BH)

    def is_coarse_enough(self, rows: int, nodes: int) -> bool:
        return rows <= COARSE_ROWS if self.max_coarse is None else rows <= self.max_coarse * nodes


def checked_vectors(V: Any, name: str, source: MatrixInput, coupled: bool) -> np.ndarray | None:
    """A copy as a block in double precision. One rank's part of a whole may be zero."""
    if V is None:
        return None
    n, dtype, V = (
        source.shape[0],
        np.promote_types(source.dtype, float),
        on_host(checked_array(V, name)),
    )
    if V.dtype.kind not in "biuf" + dtype.kind:
        raise TypeError(f"{name} must hold numbers, and real ones if A is real, not {V.dtype}")
    if V.ndim not in (1, 2) or len(V) != n or 0 in V.shape[1:]:
        raise ValueError(f"{name} must have shape ({n},) or ({n}, m), not {V.shape}")
    if not np.isfinite(V).all() or (n and not coupled and not V.any()):
        raise ValueError(f"{name} must be finite and not zero")
    return np.array(V[:, None] if V.ndim == 1 else V, dtype, order="C")
