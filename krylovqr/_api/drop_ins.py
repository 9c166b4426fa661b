"""`gmres` and `cg` with the signatures, defaults and meanings of SciPy's."""

from collections.abc import Callable
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np

from .._backends import Tall
from .._solvers.cg import cg as run_cg
from .._solvers.driver import solve
from .._solvers.gmres import GmresOptions
from .._solvers.gmres import gmres as run_gmres
from .._solvers.lanczos import LanczosOptions
from .._solvers.monitor import Monitor
from .._solvers.result import Status
from .._solvers.system import Options, System
from .arrays import checked_array
from .calls import public, reductions_of, warn
from .system import Arguments, checked_system
from .values import agreed, checked_callback, checked_choice, checked_integer

SCIPYS_RESTART = 20


@public
def gmres(
    A: Any,
    b: Any,
    x0: Any = None,
    *,
    rtol: float = 1e-5,
    atol: float = 0.0,
    restart: int | None = None,
    maxiter: int | None = None,
    M: Any = None,
    callback: Callable[[Any], object] | None = None,
    callback_type: str | None = None,
) -> tuple[Any, int]:
    """Solve A·x = b, in place of `scipy.sparse.linalg.gmres` or CuPy's.

    Parameters
    ----------
    A, b, rtol, atol
        As in `block_gmres`, but b is one column, of shape (n,) or (n, 1).
    x0 : array or "Mb", optional
        The first guess; ``"Mb"`` stands for M·b.
    restart : int, optional
        Steps per cycle; 20 by default.
    maxiter : int, optional
        The most cycles, or the most steps with a ``"legacy"`` callback; 10n by default.
    M : like A, optional
        An approximate inverse of A, applied on the left.
    callback : callable, optional
    callback_type : {"x", "pr_norm", "legacy"}, optional
        ``"x"`` passes the solution after each cycle. The others pass ‖M·r‖/‖b‖ for each step.

    Returns
    -------
    x : array, shape (n,)
    info : int
        0 only if ‖b − A·x‖ ≤ max(rtol·‖b‖, atol), positive if not, negative after a breakdown.

    Examples
    --------
    >>> import numpy as np
    >>> from krylovqr import gmres
    >>> x, info = gmres(np.array([[3.0, 2.0], [1.0, -1.0]]), np.array([8.0, 1.0]))
    >>> x.round(6), info
    (array([2., 1.]), 0)
    """
    if callback is not None and callback_type is None:
        warn(
            "krylovqr.gmres called without specifying `callback_type`. As in SciPy, the default "
            "is 'legacy', under which maxiter counts steps and not cycles; name a type to keep "
            "its meaning fixed.",
            DeprecationWarning,
        )
    kind = checked_choice(callback_type or "legacy", "callback_type", ("x", "pr_norm", "legacy"))
    length = SCIPYS_RESTART if restart is None else checked_integer(restart, "restart", 1, "None")
    options = GmresOptions(length, keep=0, s=None, left=True, ends_stalls=False)
    system = _system(Arguments(A, b, x0, M, rtol, atol, maxiter, "rand_cholqr"), options)
    limit, counts_cycles = system.maxiter, callback is None or kind != "legacy"
    agreed(reductions_of(A), {"callback_type, and so on what maxiter counts": counts_cycles})
    if counts_cycles:
        system = replace(system, maxiter=limit * length)
    monitor = _GmresMonitor(system, checked_callback(callback), kind, limit)
    result = solve(system, run_gmres, monitor)
    ran_out = result.status is Status.MAX_ITERATIONS
    return result.x, max(limit, 1) if ran_out else result.info


@public
def cg(
    A: Any,
    b: Any,
    x0: Any = None,
    *,
    rtol: float = 1e-5,
    atol: float = 0.0,
    maxiter: int | None = None,
    M: Any = None,
    callback: Callable[[Any], object] | None = None,
) -> tuple[Any, int]:
    """Solve a Hermitian positive definite A·x = b, in place of `scipy.sparse.linalg.cg` or CuPy's.

    The parameters and results are those of `gmres`, except that ``maxiter`` counts steps and the
    callback gets the solution after each of them. Like SciPy's it takes any M, but only a
    Hermitian positive definite one is sure to converge.

    Examples
    --------
    >>> import numpy as np
    >>> from krylovqr import cg
    >>> x, info = cg(np.array([[2.0, 1.0], [1.0, 3.0]]), np.array([4.0, 7.0]))
    >>> x.round(6), info
    (array([1., 2.]), 0)
    """
    options = LanczosOptions(ends_stalls=False, mixed_precision=False)
    system = _system(Arguments(A, b, x0, M, rtol, atol, maxiter, "auto"), options)
    result = solve(system, run_cg, _CgMonitor(system, checked_callback(callback)))
    return result.x, result.info


def _system(given: Arguments, options: Options) -> System[Options]:
    A, b, x0, M, *_ = given
    if len(shape := getattr(A, "shape", ())) > 2:
        raise ValueError(f"A must be one matrix, not a stack of shape {tuple(shape)}: expected 2-D")
    if M is None and hasattr(A, "psolve"):
        M = SimpleNamespace(shape=A.shape, matvec=A.psolve, dtype=getattr(A, "dtype", None))
    b = checked_array(b, "b")
    if b.ndim == 2 and b.shape[1] != 1:
        raise ValueError(
            f"b must be one column, not of shape {b.shape}: block_gmres and block_cg take several"
        )
    starts_from_Mb = isinstance(x0, str) and checked_choice(x0, "x0", ("Mb",))
    agreed(reductions_of(A), {"x0": starts_from_Mb})
    b, x0 = b[:, 0] if b.ndim == 2 else b, None if starts_from_Mb else x0
    system = checked_system(given._replace(B=b, x0=x0, M=M), lambda M: options, rhs_name="b")
    if not starts_from_Mb:
        return system
    if system.M is None:
        return replace(system, x0=system.B)
    system.M.apply(system.B, Mb := system.block(1))
    return replace(system, x0=Mb)


class _SciPyMonitor(Monitor):
    """Keeps no history, and lets `StopIteration` reach the caller like any other exception."""

    stop_signals = ()

    def steps(self, columns: np.ndarray, estimates: np.ndarray) -> None:
        self.iterations += len(estimates)


class _GmresMonitor(_SciPyMonitor):
    def __init__(self, system: System, callback: Any, kind: str, cycles: int) -> None:
        super().__init__(system, callback)
        self.kind, self.cycles_left = kind if callback is not None else None, cycles

    @property
    def steps_left(self) -> int:
        return super().steps_left if self.cycles_left else 0

    def steps(self, columns: np.ndarray, estimates: np.ndarray) -> None:
        super().steps(columns, estimates)
        if self.kind in ("pr_norm", "legacy"):
            for estimate in estimates[:, 0]:
                self.call(estimate / self.system.b_norms[0])

    def panel_done(self, solution: Callable[[], Tall] | None = None) -> None:
        pass

    def cycle_done(self, solution: Callable[[], Tall]) -> None:
        self.cycles_left -= 1
        if self.kind == "x":
            self.call(self.system.deliver(solution().copy()))


class _CgMonitor(_SciPyMonitor):
    def panel_done(self, solution: Callable[[], Tall] | None = None) -> None:
        if self.callback is not None and solution is not None:
            self.call(self.system.deliver(solution()))
