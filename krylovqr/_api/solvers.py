"""The named solvers, as users call them."""

from collections.abc import Callable
from typing import Any

from .._operators import LinearMap
from .._orth.protocol import Orthogonalizer
from .._solvers.cg import cg
from .._solvers.driver import Krylov, error_in_small_rows, require_fit_for_lanczos, solve
from .._solvers.gmres import GmresOptions, gmres
from .._solvers.gmres.options import DEFAULT_RESTART
from .._solvers.gmres.polynomials import BASES
from .._solvers.lanczos import LanczosOptions
from .._solvers.minres import minres
from .._solvers.monitor import Monitor
from .._solvers.renumbering import renumbering
from .._solvers.result import ConvergenceWarning, Result, ScalingWarning, State
from .._solvers.system import Options
from .calls import public, warn
from .system import Arguments, checked_system
from .values import checked_callback, checked_choice, checked_flag, checked_integer, integer_or_auto


@public
def block_gmres(
    A: Any,
    B: Any,
    x0: Any = None,
    *,
    M: Any = None,
    rtol: float = 1e-5,
    atol: float = 0.0,
    maxiter: int | None = None,
    orth: str | Orthogonalizer = "rand_cholqr",
    block_size: int | str = "auto",
    callback: Callable[[State], object] | None = None,
    progress: bool = False,
    rng: Any = 0,
    device: str | None = None,
    comm: Any = None,
    restart: int | None = None,
    keep: int | str = "auto",
    s: int | str = "auto",
    basis: str = "newton",
    flexible: bool = False,
    mixed_precision: bool = True,
    measure_orthogonality: bool = False,
) -> Result:
    """Solve A·X = B by restarted GMRES, for any nonsingular A.

    Column j is solved when its true residual satisfies ‖bⱼ − A·xⱼ‖ ≤ max(rtol·‖bⱼ‖, atol).

    Parameters
    ----------
    A : sparse matrix, array, LinearOperator or DistributedMatrix, shape (n, n)
        From SciPy, NumPy or CuPy; or any object with ``shape`` and ``matvec`` or ``matmat``.
    B : array or sparse matrix, shape (n,) or (n, k)
        The right-hand sides.
    x0 : array of B's shape, optional
        The first guess; zero by default.
    M : like A, optional
        An approximate inverse of A, applied on the right. See `krylovqr.preconditioners`.
    rtol, atol : float
        The tolerances.
    maxiter : int, optional
        The most steps that a column may take, over all cycles; 10n by default.
    orth : str or Orthogonalizer
        ``"rand_cholqr"``, ``"cholqr2"``, ``"scholqr3"``, ``"hhqr"``, or ``"auto"`` for the cheapest
        that is safe for each panel.
    block_size : int or "auto"
        How many columns share a Krylov space. k is the textbook block method, and 1 advances
        independent columns together.
    callback : callable, optional
        Gets a `State` after each panel of s steps, and may raise `StopIteration` to end the solve.
    progress : bool
        Show a progress bar on standard error.
    rng : int or numpy.random.Generator
        Seeds the sketch. With an integer, a call on the CPU repeats bit for bit.
    device : {None, "cpu", "cuda"}
        By default arrays are solved where they live. ``"cuda"`` copies host input over and back.
    comm : mpi4py communicator, optional
        For a matrix-free A whose rows are spread over ranks; its ``shape`` is this rank's.
    restart : int, optional
        Steps per cycle; 30 by default, or s if that is more. The basis holds ``restart + 1``
        vectors per column, or twice that when ``flexible``.
    keep : int or "auto"
        How many of those vectors carry over a restart, to deflate it. 0 restarts plainly, and
        ``"auto"`` starts to deflate when convergence is slow.
    s : int or "auto"
        Steps between orthogonalizations. 1 is classical Arnoldi, and ``"auto"`` takes as many as
        are safe. A fixed s is lowered if the basis cannot bear it.
    basis : {"newton", "chebyshev", "monomial"}
        The polynomials that generate a panel of s steps.
    flexible : bool
        Allow an M that changes between applications.
    mixed_precision : bool
        With ``s="auto"``, allow the cycles of a large double-precision solve to run in single
        precision while that does not slow convergence. X and the residuals stay in double.
    measure_orthogonality : bool
        Report ``stats.orthogonality_loss``, at the cost of one more pass per cycle. All cycles
        then run in full precision.

    Returns
    -------
    Result
        Unpacks as ``X, info``. ``info`` is 0 only if every column is solved, positive if not
        converged, and negative after a breakdown. No residual is larger than ``x0``'s.

    Warns
    -----
    ConvergenceWarning
        If ``info`` is not 0, with the reason and what to try.
    ScalingWarning
        If ``info`` is 0 only because a few large rows of A hide the others.

    Examples
    --------
    >>> import numpy as np
    >>> import krylovqr
    >>> A = krylovqr.gallery.convection_diffusion((40, 40))
    >>> B = np.random.default_rng(0).standard_normal((1600, 4))
    >>> X, info = krylovqr.block_gmres(A, B, rtol=1e-8)
    >>> info, np.allclose(A @ X, B, atol=1e-6)
    (0, True)
    """

    def check_options(M: LinearMap | None) -> GmresOptions:
        flags = flexible, mixed_precision, measure_orthogonality
        return _gmres_options(restart, keep, s, basis, *flags)

    given = Arguments(A, B, x0, M, rtol, atol, maxiter, orth, block_size, rng, device, comm)
    return _solve(gmres, given, check_options, callback, progress)


@public
def sstep_gmres(
    A: Any,
    B: Any,
    x0: Any = None,
    *,
    M: Any = None,
    rtol: float = 1e-5,
    atol: float = 0.0,
    maxiter: int | None = None,
    orth: str | Orthogonalizer = "rand_cholqr",
    block_size: int | str = "auto",
    callback: Callable[[State], object] | None = None,
    progress: bool = False,
    rng: Any = 0,
    device: str | None = None,
    comm: Any = None,
    restart: int | None = None,
    keep: int | str = "auto",
    s: int | str = "auto",
    basis: str = "newton",
    flexible: bool = False,
    mixed_precision: bool = True,
    measure_orthogonality: bool = False,
) -> Result:
    """Solve A·x = b by GMRES that takes s steps between orthogonalizations.

    This is `block_gmres`, under the name that the method has for one right-hand side. See there
    for the parameters and the result.

    Examples
    --------
    >>> import numpy as np
    >>> import krylovqr
    >>> A = krylovqr.gallery.convection_diffusion((40, 40))
    >>> result = krylovqr.sstep_gmres(A, np.ones(1600), s=10, basis="chebyshev")
    >>> result.converged, result.stats.s
    (True, 10)
    """
    return block_gmres(
        A,
        B,
        x0,
        M=M,
        rtol=rtol,
        atol=atol,
        maxiter=maxiter,
        orth=orth,
        block_size=block_size,
        callback=callback,
        progress=progress,
        rng=rng,
        device=device,
        comm=comm,
        restart=restart,
        keep=keep,
        s=s,
        basis=basis,
        flexible=flexible,
        mixed_precision=mixed_precision,
        measure_orthogonality=measure_orthogonality,
    )


@public
def block_cg(
    A: Any,
    B: Any,
    x0: Any = None,
    *,
    M: Any = None,
    rtol: float = 1e-5,
    atol: float = 0.0,
    maxiter: int | None = None,
    orth: str | Orthogonalizer = "auto",
    block_size: int | str = "auto",
    callback: Callable[[State], object] | None = None,
    progress: bool = False,
    rng: Any = 0,
    device: str | None = None,
    comm: Any = None,
    mixed_precision: bool = True,
) -> Result:
    """Solve A·X = B by block conjugate gradients, for a Hermitian positive definite A and M.

    The parameters, the stopping rule and the result are those of `block_gmres`, with these
    differences. The callback runs after every step. A named ``orth`` orthonormalizes the residuals
    at every step, and ``"auto"`` only when they have become ill-conditioned. An unconverged
    residual may be larger than ``x0``'s. With ``mixed_precision``, a large sparse system takes its
    steps in single precision for as long as that does no harm; the solution and its residual stay
    in double precision, and are as accurate.

    Examples
    --------
    >>> import numpy as np
    >>> import krylovqr
    >>> A = krylovqr.gallery.poisson((40, 40))
    >>> B = np.random.default_rng(0).standard_normal((1600, 4))
    >>> X, info = krylovqr.block_cg(A, B, rtol=1e-8)
    >>> info, np.allclose(A @ X, B, atol=1e-6)
    (0, True)
    """
    given = Arguments(A, B, x0, M, rtol, atol, maxiter, orth, block_size, rng, device, comm)
    return _solve(
        cg, given, lambda M: _lanczos_options("CG", M, mixed_precision), callback, progress
    )


@public
def block_minres(
    A: Any,
    B: Any,
    x0: Any = None,
    *,
    M: Any = None,
    rtol: float = 1e-5,
    atol: float = 0.0,
    maxiter: int | None = None,
    orth: str | Orthogonalizer = "auto",
    block_size: int | str = "auto",
    callback: Callable[[State], object] | None = None,
    progress: bool = False,
    rng: Any = 0,
    device: str | None = None,
    comm: Any = None,
) -> Result:
    """Solve A·X = B by block MINRES, for a Hermitian A that need not be definite.

    The parameters and the result are those of `block_cg`, without ``mixed_precision``. M must be
    Hermitian positive definite. Each step's block Lanczos QR goes through ``orth``. It minimizes
    the residual in the norm of M, and stops on the true residual in the 2-norm.

    Examples
    --------
    >>> import numpy as np
    >>> import scipy.sparse
    >>> import krylovqr
    >>> A = krylovqr.gallery.poisson((40, 40)) - 0.1 * scipy.sparse.eye_array(1600)
    >>> B = np.random.default_rng(0).standard_normal((1600, 4))
    >>> X, info = krylovqr.block_minres(A, B, rtol=1e-8)
    >>> info, np.allclose(A @ X, B, atol=1e-6)
    (0, True)
    """
    given = Arguments(A, B, x0, M, rtol, atol, maxiter, orth, block_size, rng, device, comm)
    return _solve(minres, given, lambda M: _lanczos_options("MINRES", M), callback, progress)


def _solve(
    method: Krylov,
    given: Arguments,
    check_options: Callable[[LinearMap | None], Options],
    callback: Callable[[State], object] | None,
    progress: bool,
) -> Result:
    def check_the_rest(M: LinearMap | None) -> Options:
        checked_callback(callback), checked_flag(progress, "progress")
        return check_options(M)

    system = checked_system(given, check_the_rest)
    result = solve(system, renumbering(method), Monitor(system, callback, progress))
    if not result.converged:
        warn(result.message, ConvergenceWarning)
    elif error := error_in_small_rows(system, result):
        warn(
            f"The residual passes, but A's rows differ in size by {system.row_sizes.spread:.0e}, "
            f"and the large ones hide the others, where the relative error is still {error:.0e}. "
            "Penalty boundary conditions do this. Scale the rows, or use krylovqr.solve, which "
            "goes on until those are solved too.",
            ScalingWarning,
        )
    return result


def _gmres_options(
    restart: int | None,
    keep: int | str,
    s: int | str,
    basis: str,
    flexible: bool,
    mixed_precision: bool,
    measure_orthogonality: bool,
) -> GmresOptions:
    kept, steps = integer_or_auto(keep, "keep", 0), integer_or_auto(s, "s", 1)
    length = max(DEFAULT_RESTART, steps or 0, 2 * (kept or 0))
    if restart is not None:
        length = checked_integer(restart, "restart", 1, "None")
    if (steps or 0) > length:
        raise ValueError(f"s must be at most restart, {length}, not {steps}")
    if (kept or 0) >= length:
        raise ValueError(f"keep must be less than restart, {length}, not {kept}")
    return GmresOptions(
        length,
        kept,
        steps,
        checked_choice(basis, "basis", BASES),
        checked_flag(flexible, "flexible"),
        checked_flag(mixed_precision, "mixed_precision"),
        checked_flag(measure_orthogonality, "measure_orthogonality"),
    )


def _lanczos_options(
    method: str, M: LinearMap | None, mixed_precision: bool = False
) -> LanczosOptions:
    require_fit_for_lanczos(method, M)
    return LanczosOptions(mixed_precision=checked_flag(mixed_precision, "mixed_precision"))
