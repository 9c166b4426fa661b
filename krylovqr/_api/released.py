"""Lets the pickles of earlier releases open: they name each class where it then was."""

import sys
from types import ModuleType
from typing import Any

from .._factors.embedded import Embedded
from .._factors.factors import Factors
from .._matrix import Matrix, SpreadMatrix
from .._mpi.halo import Halo, PreparedHalo
from .._multigrid import cycle
from .._operators import Declared
from .._polynomials.chebyshev import OperatorPolynomial, Polynomial
from .._schur.blocks import Block, BlockSubstitution, Sum
from .distributed_matrix import DistributedMatrix
from .operators import checked_map
from .orthogonalizers import MultiSketch, RandCholQR
from .preconditioners.operator import Preconditioner
from .solve import Solver, _View


class _Given(Declared):
    """It held a part of a preconditioner as the user gave it."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        _become(self, Declared, {"map": checked_map(state["M"], state["name"])})


class _OperatorPolynomial(OperatorPolynomial):
    """It held A as the user gave it."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        _become(self, OperatorPolynomial, state | {"A": checked_map(state["A"], "A")})


class _Cycle(cycle.Cycle):
    """Its ``converges_fast`` had another name."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        state["converges_fast"] = state.pop("strong")
        _become(self, cycle.Cycle, state)


def _become(old: Any, kind: type, state: dict[str, Any]) -> None:
    vars(old).update(state)
    object.__setattr__(old, "__class__", kind)  # some are frozen


#: For each module of formats 1 and 2, the classes that have since left it.
_MOVED: dict[str, dict[str, type]] = {
    "_automatic.interface": {"Solver": Solver, "_View": _View},
    "_halo": {"Halo": Halo, "PreparedHalo": PreparedHalo},
    "_mpi.matrix": {"DistributedMatrix": DistributedMatrix},
    "_orth.randomized": {"RandCholQR": RandCholQR},
    "_orth.sketch": {"MultiSketch": MultiSketch},
    "preconditioners._amg": {"Level": cycle.Level},
    "preconditioners._amg.cycle": {
        "Cycle": _Cycle,
        "Level": cycle.Level,
        "_Renumbering": cycle._Renumbering,
    },
    "preconditioners._chebyshev": {
        "OperatorPolynomial": _OperatorPolynomial,
        "Polynomial": Polynomial,
    },
    "preconditioners._factors": {},
    "preconditioners._factors.embedded": {"Embedded": Embedded},
    "preconditioners._factors.factors": {"Factors": Factors},
    "preconditioners._interface": {
        "Matrix": Matrix,
        "Preconditioner": Preconditioner,
        "SpreadMatrix": SpreadMatrix,
    },
    "preconditioners._nested": {"Given": _Given},
    "preconditioners._schur": {},
    "preconditioners._schur.blocks": {
        "Block": Block,
        "BlockSubstitution": BlockSubstitution,
        "Sum": Sum,
    },
}


def restore_old_names() -> None:
    for path, classes in _MOVED.items():
        name = f"krylovqr.{path}"
        vars(sys.modules.setdefault(name, ModuleType(name))).update(classes)
