"""`qr`."""

from typing import Any

from .._backends import backend_for
from .._mpi import reductions_for
from .._orth.named import METHODS
from .._orth.protocol import Orthogonalizer
from .._space import Space
from .arrays import working_dtype
from .calls import public
from .orthogonalizers import checked_orth, checked_panel
from .values import checked_flag


@public
def qr(
    V: Any,
    method: str | Orthogonalizer = "rand_cholqr",
    *,
    rng: Any = 0,
    overwrite: bool = False,
    comm: Any = None,
) -> tuple[Any, Any]:
    """Factor a tall matrix as V = Q·R.

    Parameters
    ----------
    V : (n, m) array, NumPy or CuPy
        With n ≥ m, in any memory order.
    method : str or Orthogonalizer
        ``"rand_cholqr"``, ``"hhqr"`` and ``"auto"`` succeed on any finite V. ``"cholqr2"`` works
        to a condition number of 1e7 and ``"scholqr3"`` to 1e11 (1e2 and 1e5 in single precision).
        Two more are for study, and do not check Q: ``"cholqr"`` loses orthogonality as κ²·eps,
        and the Q of ``"rand_qr"`` is orthonormal only under the sketch.
    rng : int or numpy.random.Generator
        Seeds the sketch.
    overwrite : bool
        Allows Q to take V's memory.
    comm : mpi4py communicator, optional
        Each rank then passes its consecutive rows of V, and gets those rows of Q and all of R.

    Returns
    -------
    Q : (n, m) array
        Orthonormal columns, on V's device.
    R : (m, m) array
        Upper triangular with a real, non-negative diagonal, on V's device.

    Raises
    ------
    OrthogonalizationError
        If V is beyond the method's range.

    Examples
    --------
    >>> import numpy as np
    >>> import krylovqr
    >>> V = np.random.default_rng(0).standard_normal((10_000, 20))
    >>> Q, R = krylovqr.qr(V)
    >>> np.allclose(Q @ R, V), np.allclose(Q.T @ Q, np.eye(20))
    (True, True)
    """
    reductions = reductions_for(comm)
    with reductions.together():
        V = checked_panel(V)
        backend = backend_for(V=V)
        orth = checked_orth(method, rng, "method", METHODS)
        overwrite = checked_flag(overwrite, "overwrite") and getattr(V.flags, "writeable", True)
    shares, dtypes, widths, names = zip(
        *reductions.gather((len(V), V.dtype, V.shape[1], orth._kind)), strict=True
    )
    if len(set(widths)) > 1 or len(set(names)) > 1:
        raise ValueError(f"the ranks disagree on V's columns {widths} or on the method {names}")
    dtype = working_dtype(*dtypes)
    with reductions.together():
        if V.dtype != dtype:
            V, overwrite = V.astype(dtype), True
        Q, R = orth._qr(Space.over(backend, reductions, shares), V, overwrite)
    return Q, backend.asarray(R)
