"""Block and s-step Krylov solvers on randomized Cholesky QR, for CPUs, GPUs and MPI."""

import importlib
from types import ModuleType

from ._api.drop_ins import cg, gmres
from ._api.eigsh import Eigenpairs, block_eigsh
from ._api.lstsq import lstsq
from ._api.orthogonalizers import MultiSketch, RandCholQR
from ._api.qr import qr
from ._api.released import restore_old_names as _restore_old_names
from ._api.solve import Solver, solve
from ._api.solvers import block_cg, block_gmres, block_minres, sstep_gmres
from ._automatic.failure import ConvergenceError
from ._orth.protocol import Context, OrthogonalizationError, Orthogonalizer
from ._solvers.result import ConvergenceWarning, Result, ScalingWarning, State, Stats, Status

__version__ = "0.1.0"

__all__ = [
    "Context",
    "ConvergenceError",
    "ConvergenceWarning",
    "Eigenpairs",
    "MultiSketch",
    "OrthogonalizationError",
    "Orthogonalizer",
    "RandCholQR",
    "Result",
    "ScalingWarning",
    "Solver",
    "State",
    "Stats",
    "Status",
    "block_cg",
    "block_eigsh",
    "block_gmres",
    "block_minres",
    "cg",
    "gmres",
    "lstsq",
    "qr",
    "solve",
    "sstep_gmres",
]

_SUBMODULES = ("distributed", "gallery", "io", "preconditioners")

_restore_old_names()


def __getattr__(name: str) -> ModuleType:
    """Import a public submodule on first use, as some of them are slow to load."""
    if name in _SUBMODULES:
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
