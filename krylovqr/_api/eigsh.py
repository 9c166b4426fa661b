"""`block_eigsh`."""

from typing import Any

import numpy as np

from .._automatic.failure import ConvergenceError
from .._automatic.options import Options
from .._backends import backend_for, location
from .._backends.threads import serial_blas
from .._eigen.iteration import Iteration
from .._eigen.pencil import Pencil
from .._eigen.problem import Problem, eigenpairs
from .._matrix import Matrix
from .._operators import LinearMap
from .._orth.protocol import Orthogonalizer
from .._solvers.progress import ProgressBar
from .._solvers.symmetry import is_hermitian
from .._space import Space
from .._space.reductions import Reductions
from .arrays import checked_array, checked_vectors, require_finite, working_dtype
from .calls import public, reductions_of
from .foreign import native
from .operators import checked_square, require_spread, with_entries
from .orthogonalizers import checked_orth
from .system import home
from .values import (
    agreed,
    checked_choice,
    checked_flag,
    checked_integer,
    checked_seed,
    checked_tolerance,
)

DEFAULT_RTOL = 1e-6
DEFAULT_MAXITER = 5000
NAMES = ("auto", "jacobi", "chebyshev", "amg", "ilu", "lu")


class Eigenpairs(tuple[Any, Any]):
    """What `block_eigsh` returns: the pair ``(values, vectors)``, and how it was found.

    Attributes
    ----------
    values : array, shape (k,)
    vectors : array, shape (n, k)
    residual_norms : ndarray, shape (k,)
        The true ‖A·x − λ·mass·x‖ of each pair, with each row divided by the root of its mass.
    iterations : int
        Steps of LOBPCG; 0 if the problem was so small that LAPACK solved it.
    preconditioner : str
        The one that was used last, and its shift.
    fallbacks : int
        Recoveries from a breakdown of ``orth``, or from an unlucky sketch.
    """

    residual_norms: np.ndarray
    iterations: int
    preconditioner: str
    fallbacks: int

    @property
    def values(self) -> Any:
        return self[0]

    @property
    def vectors(self) -> Any:
        return self[1]


@public
def block_eigsh(
    A: Any,
    k: int,
    mass: Any = None,
    *,
    largest: bool = False,
    X0: Any = None,
    preconditioner: Any = "auto",
    near_null: Any = None,
    rtol: float | None = None,
    orth: str | Orthogonalizer = "rand_cholqr",
    maxiter: int | None = None,
    progress: bool = False,
    device: str | None = None,
    comm: Any = None,
    rng: Any = 0,
    **unknown: Any,
) -> Eigenpairs:
    """The k algebraically smallest eigenpairs of A·x = λ·mass·x, by LOBPCG.

    Parameters
    ----------
    A : (n, n) matrix or operator
        Hermitian. It may be singular or indefinite.
    k : int
        From 1 to n.
    mass : (n, n) matrix or operator, optional
        Hermitian and positive definite. By default the identity.
    largest : bool
        Find the k algebraically largest instead.
    X0 : array, shape (n,) or (n, m), optional
        Guesses of some or all of the eigenvectors. Only the first k columns are used.
    preconditioner : "auto", None, str or operator
        ``"auto"`` picks one as `solve` would, and finds a shift for it. ``"amg"``, ``"lu"``,
        ``"ilu"``, ``"chebyshev"`` and ``"jacobi"`` leave only the shift to be found. An operator
        should be near the inverse of A − σ·mass, for a σ just beyond the wanted values.
    near_null : array, shape (n,) or (n, m), optional
        Vectors that A nearly annihilates, such as rigid motions, for multigrid.
    rtol : float, optional
        A pair is done when its true residual is at most this share of the largest |λ| returned,
        or is rounding error. That bounds the error of its value. By default 1e-6.
    orth, progress, device, comm, rng
        As in `block_gmres`.
    maxiter : int, optional
        The most steps, by default 5000.

    Returns
    -------
    values : array, shape (k,)
        Ascending, with every copy of a repeated eigenvalue.
    vectors : array, shape (n, k)
        Orthonormal in ``mass``. Under MPI, this rank's rows. The pair is an `Eigenpairs`.

    Raises
    ------
    ConvergenceError
        If a pair has not converged. Its ``result`` has the pairs as far as they got.

    Examples
    --------
    >>> import krylovqr
    >>> values, vectors = krylovqr.block_eigsh(krylovqr.gallery.poisson((20, 20, 20)), 4)
    >>> values.round(4), vectors.shape
    (array([0.067 , 0.1335, 0.1335, 0.1335]), (8000, 4))
    """
    reductions = reductions_of(A, comm)
    with reductions.together():
        _refuse(unknown)
        A = _checked_operator(A, "A", device, reductions)
        mass = None if mass is None else _checked_operator(mass, "mass", device, reductions, A)
        T = _checked_preconditioner(preconditioner, A)
        X0 = None if X0 is None else _checked_guesses(X0, A)
        near_null = checked_vectors(near_null, "near_null", A)
        k, largest = checked_integer(k, "k", 1), checked_flag(largest, "largest")
        bar = ProgressBar(checked_flag(progress, "progress") and reductions.rank == 0)
        seed = checked_seed(rng)
        iteration = Iteration(
            checked_orth(orth, seed),
            DEFAULT_RTOL if rtol is None else checked_tolerance(rtol, "rtol"),
            DEFAULT_MAXITER if maxiter is None else checked_integer(maxiter, "maxiter", 0, "None"),
            seed,
            bar,
        )
        given_T = T if isinstance(T, LinearMap) else None
        homes = {"A": home(A), "mass": home(mass), "preconditioner": home(given_T), "X0": X0}
        backend = backend_for(device, **homes)
        dtype = working_dtype(*(each.dtype for each in (A, mass, given_T, X0) if each is not None))

    shared: dict[str, Any] = {"k": k, "largest": largest, "rtol": rtol, "maxiter": maxiter}
    shared |= {"orth": iteration.orth._kind, "preconditioner": "given" if given_T else T}
    shared |= {"mass": type(mass), "X0": X0 is not None and X0.shape[1]}
    shared |= {"near_null": near_null is not None and near_null.shape[1]}
    shares, dtypes = zip(*agreed(reductions, shared, (A.rows, dtype)), strict=True)
    space, dtype = Space.over(backend, reductions, shares), working_dtype(*dtypes)
    if k > space.n_global:
        raise ValueError(f"k is {k}, but A has only {space.n_global} eigenvalues")

    with reductions.together(), serial_blas, np.errstate(all="ignore"), bar:
        bound_mass = mass and mass.bind(backend, dtype, reductions)
        pencil = Pencil(space, dtype, A.bind(backend, dtype, reductions), bound_mass)
        _require_hermitian(A, pencil.A, "A", pencil)
        if mass is not None:
            _require_hermitian(mass, pencil.M, "mass", pencil)
        X0 = None if X0 is None else backend.asarray(X0[:, :k], dtype)
        options = Options(M=T, near_null=near_null, device=device, comm=reductions.comm, seed=seed)
        found, plan = eigenpairs(Problem(A, mass, pencil, k, largest), iteration, options, X0)

    values = found.values.astype(np.finfo(dtype).dtype)
    if "cpu" in map(location, homes.values()) or backend.name != "cuda":
        pairs = Eigenpairs((values, backend.to_host(found.vectors)))
    else:
        pairs = Eigenpairs((backend.asarray(values), found.vectors))
    pairs.residual_norms, pairs.iterations = found.norms, found.steps
    pairs.preconditioner, pairs.fallbacks = plan, space.fallbacks
    if not found.converged:
        raise ConvergenceError(_failure(pairs, abs(values).max(), iteration), pairs)
    return pairs


def _refuse(unknown: dict[str, Any]) -> None:
    if "M" in unknown:
        raise TypeError(
            "M means the mass to SciPy's eigsh and the preconditioner to its lobpcg: "
            "pass mass= or preconditioner="
        )
    for name in unknown:
        raise TypeError(f"block_eigsh() got an unexpected keyword argument {name!r}")


def _checked_operator(
    value: Any, name: str, device: Any, reductions: Reductions, A: LinearMap | None = None
) -> LinearMap:
    operator = checked_square(native(value, name), name)
    if A is None:
        require_spread(operator, reductions.comm)
    elif reductions.size > 1 and isinstance(operator, Matrix) and operator.comm is None:
        raise TypeError(f"under MPI, {name} must be a DistributedMatrix or a matrix-free operator")
    elif operator.shape != A.shape:
        raise ValueError(f"{name} has shape {operator.shape}, but A has shape {A.shape}")
    if isinstance(operator, Matrix):
        operator = operator.for_gpu() if device == "cuda" else operator
        operator.reductions = reductions
    return operator


def _checked_preconditioner(value: Any, A: LinearMap) -> str | LinearMap | None:
    """As `Options.M` has it."""
    if value is None:
        return "none"
    if isinstance(value, str):
        if checked_choice(value, "preconditioner", NAMES) == "auto":
            return None
        with_entries(A, f"preconditioner={value!r}")
        return value
    T = checked_square(value, "preconditioner")
    if T.shape != A.shape:
        raise ValueError(f"preconditioner has shape {T.shape}, but A has shape {A.shape}")
    return T


def _checked_guesses(X0: Any, A: LinearMap) -> Any:
    X0 = checked_array(native(X0, "X0"), "X0")
    if X0.ndim not in (1, 2) or len(X0) != A.rows or 0 in X0.shape[1:]:
        raise ValueError(f"X0 must have shape ({A.rows},) or ({A.rows}, m), not {X0.shape}")
    require_finite(X0, "X0")
    return X0[:, None] if X0.ndim == 1 else X0


def _require_hermitian(A: LinearMap, operator: Any, name: str, pencil: Pencil) -> None:
    if isinstance(A, Matrix):
        if A.symmetry != "hermitian":
            raise ValueError(
                f"{name} is not symmetric, or Hermitian if it is complex. If it holds one "
                "triangle, add the other; for a general matrix, use scipy.sparse.linalg.eigs"
            )
    elif not is_hermitian(pencil.space, operator, pencil.dtype):
        raise ValueError(
            f"{name} is not symmetric, or Hermitian if it is complex, to half the digits of "
            f"{pencil.dtype}; or its products contain NaN or Inf"
        )


def _failure(pairs: Eigenpairs, largest: float, iteration: Iteration) -> str:
    is_cut_short = pairs.iterations >= iteration.maxiter
    return (
        f"LOBPCG {'reached maxiter' if is_cut_short else 'stalled'} after {pairs.iterations} "
        f"steps, with residuals of up to {pairs.residual_norms.max():.1e} beside values of up to "
        f"{largest:.1e}. Its preconditioner was {pairs.preconditioner}. "
        f"Raise {'maxiter or ' * is_cut_short}rtol, or use a stronger preconditioner, such as 'lu'."
    )
