"""Users' arguments as a checked system."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._backends import Tall, backend_for, location
from .._matrix import Matrix
from .._operators import LinearMap
from .._orth.protocol import QrMethod
from .._solvers.counted import Counted
from .._solvers.result import Stats
from .._solvers.system import Options, System
from .._space import Space
from .._space.reductions import Reductions
from .arrays import checked_array, working_dtype
from .calls import reductions_of
from .operators import checked_square, require_spread
from .orthogonalizers import checked_orth
from .values import agreed, checked_integer, checked_tolerance, integer_or_auto

#: Without ``maxiter``, a column may take this many steps for each row, as in SciPy.
STEPS_PER_ROW = 10


class Arguments(NamedTuple):
    """Those that all methods share, as the user gave them."""

    A: Any
    B: Any
    x0: Any
    M: Any
    rtol: Any
    atol: Any
    maxiter: Any
    orth: Any
    block_size: Any = "auto"
    rng: Any = 0
    device: Any = None
    comm: Any = None


class Request(NamedTuple):
    """What is asked of a solve, checked."""

    rtol: float
    atol: float
    maxiter: int | None
    orth: QrMethod
    block_size: int | None
    options: Any  # the method's own


def checked_system(
    given: Arguments, check_options: Callable[[LinearMap | None], Options], rhs_name: str = "B"
) -> System[Options]:
    """That of a named solver, whose own options may depend on the checked M."""
    reductions = reductions_of(given.A, given.comm)
    with reductions.together():
        A, M = checked_square(given.A, "A"), _checked_preconditioner(given.M)
        require_spread(A, reductions.comm)
        request = Request(
            checked_tolerance(given.rtol, "rtol"),
            checked_tolerance(given.atol, "atol"),
            None if given.maxiter is None else checked_integer(given.maxiter, "maxiter", 0, "None"),
            checked_orth(given.orth, given.rng),
            integer_or_auto(given.block_size, "block_size", 1),
            check_options(M),
        )
    if isinstance(A, Matrix):
        A.reductions = reductions  # so that its facts count among the call's reductions
    return system_of(A, M, given.B, given.x0, request, given.device, reductions, rhs_name)


def system_of(
    A: LinearMap,
    M: LinearMap | None,
    B: Any,
    x0: Any,
    request: Request,
    device: Any,
    reductions: Reductions,
    rhs_name: str = "B",
) -> System:
    """Check B and x0, on all processes together, and only then bind the operators."""
    with reductions.together():
        B = checked_array(B, rhs_name)
        x0 = None if x0 is None else checked_array(x0, "x0")
        _check_shapes(A, M, B, x0, rhs_name)
        backend = backend_for(device, **{"A": home(A), "M": home(M), rhs_name: B, "x0": x0})
        dtype = working_dtype(*(value.dtype for value in (A, M, B, x0) if value is not None))

    k = B.shape[1] if B.ndim == 2 else 1
    shared = {"columns": k, **request._asdict(), "x0": x0 is None, "M": M is None}
    shared["orth"] = request.orth._kind
    shares, dtypes = zip(*agreed(reductions, shared, (len(B), dtype)), strict=True)
    space, dtype = Space.over(backend, reductions, shares), working_dtype(*dtypes)
    shape, on_host, stats = B.shape, location(B) == "cpu", Stats(request.orth._name)

    def deliver(X: Tall) -> Any:
        return (backend.to_host(X) if on_host else X).reshape(shape)

    with reductions.together():
        B = backend.asarray(B, dtype).reshape(space.n, k)
        x0 = None if x0 is None else backend.asarray(x0, dtype).reshape(space.n, k)
        bound = Counted(A.bind(backend, dtype, reductions), stats, matvecs=1)
        b_norms = finite_norms(space, B, rhs_name)
        if x0 is not None and not finite_norms(space, x0, "x0").any():
            x0 = None
        rtol, atol, maxiter, *method = request
        targets = np.fmax(rtol * b_norms, atol)
        maxiter = STEPS_PER_ROW * space.n_global if maxiter is None else maxiter
        asked: Any = B, x0, b_norms, targets, maxiter, *method, stats, deliver
        system = System(space, A, bound, None, *asked).with_preconditioner(M)
    reductions.count = 0
    return system


def _checked_preconditioner(M: Any) -> LinearMap | None:
    if isinstance(M, str):
        raise TypeError(
            f"M must be a matrix or an operator, not the name {M!r}: build one, as in "
            "M=krylovqr.preconditioners.amg(A), or give the name to krylovqr.solve"
        )
    return None if M is None else checked_square(M, "M")


def home(A: LinearMap | None) -> Any:
    """What tells where A lives. An array also tells on which of several GPUs."""
    return A.array if isinstance(A, Matrix) and A.comm is None else A


def _check_shapes(A: LinearMap, M: LinearMap | None, B: Any, x0: Any, rhs_name: str) -> None:
    n = A.rows
    rows = f"{n} rows on this rank" if A.comm is not None else f"{n} rows"
    if B.ndim not in (1, 2) or len(B) != n:
        raise ValueError(
            f"{rhs_name} must have shape ({n},) or ({n}, k), as A has {rows}, not {B.shape}"
        )
    if M is not None and M.rows != n:
        raise ValueError(f"M has shape {M.shape}, but A has {rows}")
    columns = {(n,), (n, 1)}
    if x0 is not None and x0.shape != B.shape and not {x0.shape, B.shape} <= columns:
        raise ValueError(f"x0 must have the shape of {rhs_name}, {B.shape}, not {x0.shape}")


def finite_norms(space: Space, V: Tall, name: str) -> np.ndarray:
    norms = space.norms(V) if V.shape[1] else np.zeros(0)
    if not np.isfinite(norms).all():
        raise ValueError(f"{name} contains NaN or Inf, or a column whose norm overflows")
    return norms
