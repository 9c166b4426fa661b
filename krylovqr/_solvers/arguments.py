"""The one place where users' arguments become a checked system."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._backends import Tall, backend_for, explains_gpu_memory, location
from .._mpi import reductions_for
from .._mpi.matrix import DistributedMatrix
from .._operators import Bindable, bind, is_matrix_free
from .._operators.arguments import (
    checked_array,
    checked_integer,
    checked_operator,
    checked_tolerance,
    integer_or_auto,
    working_dtype,
)
from .._orth.qr import SAFE_METHODS, checked_method
from .._space import Space
from .counted import Counted
from .result import Stats
from .rows import Rows
from .system import Options, System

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


@explains_gpu_memory
def checked_system(
    given: Arguments, check_options: Callable[[], Options], rhs_name: str = "B"
) -> System[Options]:
    """Check everything, on all processes together, and only then bind the operators."""
    A, B, x0, M, rtol, atol, maxiter, orth, block_size, rng, device, comm = given
    if isinstance(A, DistributedMatrix):
        comm = A.comm
    reductions = reductions_for(comm)
    with reductions.together():
        A = checked_operator(A, "A")
        M = _checked_preconditioner(M)
        B = checked_array(B, rhs_name)
        x0 = None if x0 is None else checked_array(x0, "x0")
        _check_shapes(A, M, B, x0, rhs_name)
        if comm is not None and not (isinstance(A, DistributedMatrix) or is_matrix_free(A)):
            raise TypeError("with comm, A must be a DistributedMatrix or a matrix-free operator")
        backend = backend_for(device, **{"A": A, "M": M, rhs_name: B, "x0": x0})
        rtol, atol = checked_tolerance(rtol, "rtol"), checked_tolerance(atol, "atol")
        maxiter = None if maxiter is None else checked_integer(maxiter, "maxiter", 0, "None")
        block_size = integer_or_auto(block_size, "block_size", 1)
        method = checked_method(orth, "orth", rng, SAFE_METHODS)
        options = check_options()
        dtype = working_dtype(*(getattr(value, "dtype", None) for value in (A, M, B, x0)))

    k = B.shape[1] if B.ndim == 2 else 1
    shared = {"columns": k, "rtol": rtol, "atol": atol, "maxiter": maxiter, "orth": method._kind}
    shared |= {"block_size": block_size, "options": options, "x0": x0 is None, "M": M is None}
    shares, dtypes, views = zip(*reductions.gather((len(B), dtype, shared)), strict=True)
    if disputed := [name for name in shared if any(view[name] != shared[name] for view in views)]:
        raise ValueError(f"the ranks disagree on {', '.join(disputed)}")
    space, dtype = Space.over(backend, reductions, shares), working_dtype(*dtypes)

    shape, on_host = B.shape, location(B) == "cpu"
    stats, rows = Stats(method._name), Rows(A, space, dtype)
    with reductions.together():
        B = backend.asarray(B, dtype).reshape(space.n, k)
        x0 = None if x0 is None else backend.asarray(x0, dtype).reshape(space.n, k)
        A = Counted(bind(A, "A", backend, dtype, reductions), stats, matvecs=1)
        M = bound_preconditioner(M, space, dtype, stats)
        b_norms = _finite_norms(space, B, rhs_name)
        if x0 is not None and not _finite_norms(space, x0, "x0").any():
            x0 = None
    reductions.count = 0

    def deliver(X: Tall) -> Any:
        return (backend.to_host(X) if on_host else X).reshape(shape)

    targets = np.fmax(rtol * b_norms, atol)
    maxiter = STEPS_PER_ROW * space.n_global if maxiter is None else maxiter
    asked = targets, maxiter, method, block_size, options
    return System(space, A, rows, M, B, x0, b_norms, *asked, stats, deliver)


def bound_preconditioner(M: Any, space: Space, dtype: np.dtype, stats: Stats) -> Counted | None:
    """A checked M as an operator, rated alike on all processes."""
    if M is None:
        return None
    bound = Counted(bind(M, "M", space.backend, dtype, space.reductions), stats, preconditionings=1)
    strong, cost = max(space.reductions.gather((bound.strong, bound.cost)))
    return bound.rated(cost, strong)


def require_fit_for_lanczos(method: str, M: object) -> None:
    if isinstance(M, Bindable) and M._not_for_cg:
        raise ValueError(f"{method} cannot use this M: {M._not_for_cg}")


def _checked_preconditioner(M: Any) -> Any:
    if isinstance(M, str):
        raise TypeError(
            f"M must be a matrix or an operator, not the name {M!r}: build one, as in "
            "M=krylovqr.preconditioners.amg(A), or give the name to krylovqr.solve"
        )
    return None if M is None else checked_operator(M, "M")


def _check_shapes(A: Any, M: Any, B: Any, x0: Any, rhs_name: str) -> None:
    n = _local_rows(A)
    rows = f"{n} rows on this rank" if isinstance(A, DistributedMatrix) else f"{n} rows"
    if B.ndim not in (1, 2) or len(B) != n:
        raise ValueError(
            f"{rhs_name} must have shape ({n},) or ({n}, k), as A has {rows}, not {B.shape}"
        )
    if M is not None and _local_rows(M) != n:
        raise ValueError(f"M has shape {tuple(M.shape)}, but A has {rows}")
    columns = {(n,), (n, 1)}
    if x0 is not None and x0.shape != B.shape and not {x0.shape, B.shape} <= columns:
        raise ValueError(f"x0 must have the shape of {rhs_name}, {B.shape}, not {x0.shape}")


def _local_rows(operator: Any) -> int:
    return operator._local_rows if isinstance(operator, Bindable) else operator.shape[0]


def _finite_norms(space: Space, V: Tall, name: str) -> np.ndarray:
    norms = space.norms(V) if V.shape[1] else np.zeros(0)
    if not np.isfinite(norms).all():
        raise ValueError(f"{name} contains NaN or Inf, or a column whose norm overflows")
    return norms
