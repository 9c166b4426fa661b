"""The arguments of `solve` and `Solver`, as an `Inverse` and the systems that it is given."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import LinAlgWarning

from .._automatic.fallback import Ending
from .._automatic.inverse import Inverse
from .._automatic.krylov import METHODS as KRYLOV_METHODS
from .._automatic.methods import NAMED
from .._automatic.options import Options, default_tolerances
from .._matrix import Matrix
from .._mpi import reductions_for
from .._operators import LinearMap
from .._orth.named import METHODS
from .._solvers.system import System
from .._space.reductions import Reductions
from .arrays import checked_vectors
from .calls import reductions_of, warn
from .foreign import like, native
from .operators import checked_square, require_spread, with_entries
from .orthogonalizers import checked_orth
from .system import Request, system_of
from .values import (
    agreed,
    checked_choice,
    checked_flag,
    checked_integer,
    checked_seed,
    checked_tolerance,
)

#: Until it has made more, a `Solver` is planned for so many solves.
SOLVES_OF_A_SOLVER = 4

DEFAULTS: dict[str, Any] = {
    "rtol": None,
    "atol": 0.0,
    "method": "auto",
    "M": "auto",
    "near_null": None,
    "orth": None,
    "maxiter": None,
    "progress": False,
    "device": None,
    "comm": None,
    "rng": 0,
    "recycle": False,
}


def checked_inverse(A: Any, keywords: dict[str, Any], copy: bool) -> Inverse:
    """A ``copy`` is safe from later changes to the user's arrays, and is meant for many solves."""
    reductions = reductions_of(A, keywords.get("comm"))
    with reductions.together():
        if unknown := [name for name in keywords if name not in DEFAULTS]:
            raise TypeError(f"there is no option {unknown[0]!r}; there are {', '.join(DEFAULTS)}")
        given, operator = DEFAULTS | keywords, _checked_A(A, reductions, copy)
        options = _checked_options(given, operator, reductions, copy)
        operator = _placed(operator, options)
        recycles = checked_flag(given["recycle"], "recycle")
    M, orth, near_null = options.M, options.orth, options.near_null
    shared = {name: getattr(options, name) for name in ("rtol", "atol", "method", "maxiter")}
    shared |= {"M": "given" if options.given_M else M, "orth": orth and orth._kind}
    shared |= {"near_null": near_null is not None and near_null.shape[1], "recycle": recycles}
    agreed(reductions, shared | {"device": "cuda" in (options.device, operator.location)})
    return Inverse.of(operator, options)


def updated(inverse: Inverse, A: Any) -> Inverse:
    reductions, old = reductions_for(inverse.options.comm), inverse.A
    with reductions.together():
        operator = _checked_A(A, reductions, copy=True)
        if operator.shape != old.shape:
            raise ValueError(f"A must keep the shape {old.shape}, not {operator.shape}")
        _require_entries(operator, inverse.options.M)
    return inverse.updated(_placed(operator, inverse.options))


def solved(inverse: Inverse, B: Any, x0: Any = None, recycles: bool = False) -> Ending:
    """With X in B's library, and on its device."""
    ending = inverse.solve(checked_system_of(inverse, B, x0, recycles), recycles)
    if ending.warning:
        warn(ending.warning, LinAlgWarning)
    return ending._replace(result=replace(ending.result, x=like(ending.result.x, B)))


def checked_system_of(inverse: Inverse, B: Any, x0: Any = None, recycles: bool = False) -> System:
    options, reductions = inverse.options, reductions_for(inverse.options.comm)
    with reductions.together():
        blocks = native(B, "B"), native(x0, "x0")
    orth = options.orth or METHODS["auto"](options.seed)
    request = Request(options.rtol or 0, options.atol, options.maxiter, orth, None, recycles)
    system = system_of(inverse.A, options.given_M, *blocks, request, options.device, reductions)
    if options.rtol is None:
        targets = default_tolerances(system.B.dtype).rtol * system.b_norms
        system.targets = np.fmax(targets, system.targets)
    return system


def _checked_A(A: Any, reductions: Reductions, copy: bool) -> LinearMap:
    operator = checked_square(native(A, "A"), "A", copy=copy)
    require_spread(operator, reductions.comm)
    return operator


def _placed(A: LinearMap, options: Options) -> LinearMap:
    return A.for_gpu() if options.device == "cuda" and isinstance(A, Matrix) else A


def _checked_options(
    given: dict[str, Any], A: LinearMap, reductions: Reductions, copy: bool
) -> Options:
    rtol, M, orth, maxiter, device = map(given.get, ("rtol", "M", "orth", "maxiter", "device"))
    if isinstance(M, str):
        M = None if checked_choice(M, "M", ("auto", *NAMED)) == "auto" else M
    else:
        M = "none" if M is None else checked_square(M, "M", copy=copy)
    _require_entries(A, M)
    if device not in (None, "cpu", "cuda"):
        raise ValueError(f"device must be None, 'cpu' or 'cuda', not {device!r}")
    method = checked_choice(given["method"], "method", ("auto", *KRYLOV_METHODS))
    seed = checked_seed(given["rng"])
    return Options(
        None if rtol is None else checked_tolerance(rtol, "rtol"),
        checked_tolerance(given["atol"], "atol"),
        None if method == "auto" else method,
        M,
        checked_vectors(given["near_null"], "near_null", A),
        None if orth is None else checked_orth(orth, seed),
        None if maxiter is None else checked_integer(maxiter, "maxiter", 0, "None"),
        checked_flag(given["progress"], "progress"),
        device,
        reductions.comm,
        seed,
        SOLVES_OF_A_SOLVER if copy else 1,
    )


def _require_entries(A: LinearMap, M: Any) -> None:
    if isinstance(M, str) and M not in ("none", "chebyshev"):
        with_entries(A, M)
