"""`lstsq`."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .._automatic.failure import ConvergenceError
from .._backends import Tall, backend_for, location, on_host
from .._backends.threads import serial_blas
from .._least_squares.dense import default_rcond, dense_least_squares
from .._least_squares.iteration import Minimizer, minimize, require_adjoint
from .._least_squares.lsmr import Problem
from .._matrix import Matrix, stored
from .._mpi.shard import Shard
from .._operators import LinearMap
from .._orth.protocol import Orthogonalizer, QrMethod
from .._solvers.progress import ProgressBar
from .._solvers.result import Result, Stats, Status
from .._space import Space
from .arrays import checked_array, is_matrix_free, is_sparse, working_dtype
from .calls import public, reductions_of
from .foreign import like, native
from .operators import Ours, checked_map
from .orthogonalizers import checked_orth
from .system import STEPS_PER_ROW, finite_norms, home
from .values import agreed, checked_flag, checked_integer, checked_tolerance

#: Rounding costs LSMR many steps on an ill-conditioned A, however small it is.
LEAST_MAXITER = 10_000


class _Request(NamedTuple):
    damp: float
    rcond: float | None
    rtol: float | None
    maxiter: int | None
    orth: QrMethod


@public
def lstsq(
    A: Any,
    B: Any,
    *,
    damp: float = 0.0,
    rcond: float | None = None,
    rtol: float | None = None,
    orth: str | Orthogonalizer = "rand_cholqr",
    maxiter: int | None = None,
    progress: bool = False,
    device: str | None = None,
    comm: Any = None,
    rng: Any = 0,
) -> Any:
    """The X of least norm that minimizes ‖B − A·X‖² + damp²·‖X‖².

    A dense A is factored by ``orth``. A sparse or matrix-free one is solved by LSMR, on all
    columns together.

    Parameters
    ----------
    A : (m, n) dense or sparse matrix, or operator
        Of any shape and rank. An operator needs ``rmatvec`` or ``H``.
    B : array, shape (m,) or (m, k)
    damp : float
        The weight of the ridge, or Tikhonov, term.
    rcond : float, optional
        For a dense A: singular values under this share of the largest count as zero. By default
        9e-14, or 2e-6 in single precision, whatever the number of rows.
    rtol : float, optional
        For any other A: a column is solved when the true ‖Aᴴr − damp²·x‖ ≤ rtol·‖Aᴴb‖, where
        r = b − A·x. By default 1e-8, or 1e-4 in single precision; what is within the rounding
        error of Aᴴb then passes too. A value that is given is strict.
    orth, progress, device, rng
        As in `block_gmres`.
    maxiter : int, optional
        The most steps of LSMR. By default 10·min(m, n), and at least 10,000.
    comm : mpi4py communicator, optional
        Each rank then passes its rows of a dense or sparse A and of B, and gets all of X. With a
        ``DistributedMatrix``, or an operator that communicates itself, it gets its own rows of X.

    Returns
    -------
    X : array, shape (n,) or (n, k)
        On B's device.

    Raises
    ------
    ConvergenceError
        If LSMR leaves a column unsolved. The norms in its ``result`` are ‖Aᴴr − damp²·x‖.

    Examples
    --------
    >>> import numpy as np
    >>> import krylovqr
    >>> t = np.linspace(0, 1, 1000)
    >>> krylovqr.lstsq(np.column_stack([t**0, t, t]), 1 + 4 * t).round(10)  # t comes twice
    array([1., 2., 2.])
    """
    reductions, given = reductions_of(A, comm), B
    with reductions.together():
        A, B = _checked_A(A), checked_array(native(B, "B"), "B")
        (m, n), is_dense = A.shape, not isinstance(A, LinearMap)
        if B.ndim not in (1, 2) or len(B) != m:
            raise ValueError(
                f"B must have shape ({m},) or ({m}, k), as A has {m} rows, not {B.shape}"
            )
        request = _Request(
            checked_tolerance(damp, "damp"),
            None if rcond is None else checked_tolerance(rcond, "rcond"),
            None if rtol is None else checked_tolerance(rtol, "rtol"),
            None if maxiter is None else checked_integer(maxiter, "maxiter", 0, "None"),
            checked_orth(orth, rng),
        )
        if math.isinf(request.damp):
            raise ValueError("damp must be finite")
        if rcond is not None and not is_dense:
            raise ValueError("rcond is for a dense A: pass A.toarray(), or use damp or rtol")
        bar = ProgressBar(checked_flag(progress, "progress") and reductions.rank == 0)
        backend = backend_for(device, A=A if is_dense else home(A), B=B)

    k, has_all_columns = math.prod(B.shape[1:]), is_dense or _is_whole_rows(A)
    shared = request._asdict() | {"orth": request.orth._kind, "the columns of B": k}
    shared |= {"the kind of A": is_dense, "the columns of A": has_all_columns and n}
    owns = agreed(reductions, shared, (m, n, working_dtype(A.dtype, B.dtype)))
    heights, widths, dtypes = zip(*owns, strict=True)
    rows, dtype = Space.over(backend, reductions, heights), working_dtype(*dtypes)

    found = None
    with reductions.together(), serial_blas, np.errstate(all="ignore"), bar:
        block = backend.asarray(B, dtype).reshape(m, k)
        finite_norms(rows, block, "B")
        if not (rows.n_global and sum(widths) and k):
            X = np.zeros((n, k))
        elif is_dense:
            cut = default_rcond(dtype) if request.rcond is None else request.rcond
            X = dense_least_squares(rows, A, block, request.orth, request.damp, cut, bar.show)
        else:
            found = _by_lsmr(rows, A, block, request, bar)
            X = found.X
        X = X.astype(dtype, copy=False).reshape(n, *B.shape[1:])
        if not np.isfinite(X).all():
            raise OverflowError(f"X is too large for {dtype}: scale A or B")
    X = on_host(X) if location(B) == "cpu" else backend.asarray(X)
    X = X if hasattr(given, "iloc") else like(X, given)  # the labels of B's rows do not fit X
    if found is not None and not found.is_solved.all():
        raise _failure(found, X, request.orth)
    return X


def _checked_A(A: Any) -> Any:
    """A linear map; or a dense array, which is converted and checked for NaN band by band."""
    A = native(A, "A")
    if isinstance(A, Ours) or is_sparse(A) or is_matrix_free(A):
        return checked_map(A, "A")
    A = checked_array(A, "A", "a matrix, or have `shape`, `matvec` and `rmatvec`")
    if A.ndim != 2:
        raise ValueError(f"A must be 2-D, not of shape {A.shape}")
    return A


def _is_whole_rows(A: LinearMap) -> bool:
    return isinstance(A, Matrix) and A.comm is None


def _by_lsmr(rows: Space, A: Any, B: Tall, request: _Request, bar: ProgressBar) -> Minimizer:
    backend, reductions = rows.backend, rows.reductions
    if spreads := reductions.size > 1 and _is_whole_rows(A):  # share the unknowns out evenly
        starts = A.shape[1] * np.arange(reductions.size + 1) // reductions.size
        A = stored(Shard.from_rows(csr_array(on_host(A.array)), starts, reductions))
    unknowns = Space.over(backend, reductions, reductions.gather(A.shape[1]))
    forward, backward = (M.bind(backend, B.dtype, reductions) for M in (A, A.adjoint()))
    maxiter = request.maxiter
    if maxiter is None:
        maxiter = max(STEPS_PER_ROW * min(rows.n_global, unknowns.n_global), LEAST_MAXITER)
    problem = Problem(rows, unknowns, forward, backward, request.damp)
    if not isinstance(A, Matrix):
        require_adjoint(problem, B.dtype)
    found = minimize(problem, B, request.rtol, maxiter, bar.show_norms)
    return found._replace(X=np.vstack(reductions.gather(on_host(found.X)))) if spreads else found


def _failure(found: Minimizer, X: Any, orth: QrMethod) -> ConvergenceError:
    steps, unsolved, k = len(found.history) - 1, ~found.is_solved, len(found.norms)
    worst = (found.norms[unsolved] / found.history[0, unsolved]).max()
    where = (
        f"after {steps} steps, with {unsolved.sum()} of {k} columns unsolved and "
        f"‖Aᴴr − damp²·x‖ at {worst:.1e} of ‖Aᴴb‖"
    )
    if found.is_cut_short:
        status = Status.MAX_ITERATIONS
        message = (
            f"LSMR reached maxiter {where}. Raise maxiter or damp, scale A's columns to one "
            "length, or pass A as a dense array, which is factored."
        )
    else:
        status = Status.PRECISION_LIMIT
        message = (
            f"LSMR reached the limit of {found.X.dtype} precision {where}. Raise rtol or damp, or "
            "scale A's columns to one length."
        )
    stats = Stats(orth._name, matvecs=steps * k)
    result = Result(X, max(steps, 1), status, message, steps, found.norms, found.history, stats)
    return ConvergenceError(message, result)
