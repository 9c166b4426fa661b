"""`solve` and `Solver`, as users call them."""

import threading
from abc import abstractmethod
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._automatic.inverse import Inverse
from .._matrix import Matrix
from .._mpi import reductions_for
from .._orth.protocol import Orthogonalizer
from .._solvers.result import Result
from . import diagnostics, gradients
from .arrays import checked_array, is_matrix_free
from .calls import Collective, public
from .foreign import is_tracked, like
from .inverses import checked_inverse, updated
from .solutions import solution
from .values import agreed, checked_choice


@public
def solve(
    A: Any,
    B: Any,
    x0: Any = None,
    *,
    rtol: float | None = None,
    atol: float = 0.0,
    method: str = "auto",
    M: Any = "auto",
    near_null: Any = None,
    orth: str | Orthogonalizer | None = None,
    maxiter: int | None = None,
    progress: bool = False,
    device: str | None = None,
    comm: Any = None,
    rng: Any = 0,
    recycle: bool = False,
) -> Any:
    """Solve A·X = B, in place of `scipy.sparse.linalg.spsolve`. It picks the method itself.

    By default each column aims at a relative error of 1e-6 in the maximum norm, and a relative
    residual of 1e-8 (1e-3 and 1e-4 in single precision), as far as rounding allows. Entries far
    below the largest may have no correct digit; ``M="lu"`` usually gets them right.

    Parameters
    ----------
    A, B, x0
        As in `block_gmres`. PyTorch and JAX can differentiate X in B, and in A's stored values.
    rtol, atol : float, optional
        If either is given, column j is solved when ‖bⱼ − A·xⱼ‖ ≤ max(rtol·‖bⱼ‖, atol), and the
        error is not estimated. Where a few large rows hide the others in that norm, it goes on
        until those are solved too.
    method : {"auto", "cg", "minres", "gmres", "cocg"}
        The last is CG for a complex symmetric A.
    M : "auto", None, str or operator
        The name of one of `krylovqr.preconditioners`; ``"two-grid"``, for waves;
        ``"curl-cycle"``, for curl-curl on a staggered grid; or an approximate inverse of A.
    near_null : array, shape (n,) or (n, m), optional
        Vectors that A nearly annihilates, such as rigid motions, for multigrid.
    orth, progress, device, comm, rng
        As in `block_gmres`.
    maxiter : int, optional
        The most steps, in all attempts together.
    recycle : bool
        As in `Solver`. It changes nothing for one solve.

    Returns
    -------
    X : array
        Of B's shape, in B's library and on its device.

    Raises
    ------
    ConvergenceError
        If a column is unsolved, with the cause and what was tried.

    Warns
    -----
    scipy.linalg.LinAlgWarning
        If X probably has under three correct digits, or under one in single precision.

    Examples
    --------
    >>> import numpy as np
    >>> import krylovqr
    >>> A = krylovqr.gallery.poisson((30, 30, 30))
    >>> x = krylovqr.solve(A, np.ones(27_000))
    >>> np.allclose(A @ x, 1)
    True
    """
    keywords = {"rtol": rtol, "atol": atol, "method": method, "M": M, "near_null": near_null}
    keywords |= {"orth": orth, "maxiter": maxiter, "progress": progress, "device": device}
    keywords |= {"comm": comm, "rng": rng, "recycle": recycle}
    if any(map(is_tracked, (A, B, x0))):
        return gradients.solve(A, B, x0, keywords)
    return solution(checked_inverse(A, keywords, copy=False), B, x0)


class _InverseOperator(LinearOperator):
    """SciPy's operator, but it leaves arrays on their device and in their library."""

    @abstractmethod
    def _apply(self, B: Any) -> Any:
        """The solution for a vector or block."""

    @abstractmethod
    def _adjoint(self) -> "_InverseOperator": ...

    @abstractmethod
    def _transpose(self) -> "_InverseOperator": ...

    def _take_shape(self, inverse: Inverse) -> None:
        super().__init__(inverse.A.dtype, inverse.A.shape)  # type: ignore[call-arg]

    def dot(self, x: Any) -> Any:
        is_lazy = is_matrix_free(x) or np.isscalar(x)
        return super().dot(x) if is_lazy else self._of_stack(x)

    def matvec(self, x: Any) -> Any:
        is_stack = np.ndim(x) > 1 and np.shape(x)[1:] != (1,)
        return super().matvec(x) if is_stack else self._apply(x)

    def matmat(self, X: Any) -> Any:
        return self._of_stack(X)

    def _of_stack(self, X: Any) -> Any:
        if len(getattr(X, "shape", ())) <= 2:
            return self._apply(X)
        columns = (X if is_tracked(X) else checked_array(X, "B")).swapaxes(0, -2)
        solved = self._apply(columns.reshape(len(columns), -1))
        stack = solved.reshape(columns.shape).swapaxes(0, -2)
        return stack if is_tracked(X) else like(stack, X)

    def _matvec(self, x: Any) -> Any:
        return self._of_stack(x if x.shape[1:] == (1,) else x[..., None])

    _matmat = _of_stack

    def _rmatvec(self, x: Any) -> Any:
        return self._adjoint()._matvec(x)

    def _rmatmat(self, X: Any) -> Any:
        return self._adjoint()._matmat(X)


class Solver(_InverseOperator, Collective):
    """A⁻¹, set up once for many solves, in place of `scipy.sparse.linalg.splu`.

    It is a ``LinearOperator``: ``inverse @ B``, ``inverse.T`` and ``inverse.H`` work, and so does
    ``eigsh(A, sigma=0, OPinv=inverse)``. Threads may share it. It pickles as A and the options.

    Parameters
    ----------
    A
        As in `solve`. Its entries are copied.
    recycle : bool
        Let `Solver.solve` start from the best combination of earlier solutions. That keeps up to
        48 arrays of B's size, in at most a tenth of the memory. ``@`` never recycles.
    **options
        Those of `solve`.

    Examples
    --------
    >>> import numpy as np
    >>> import krylovqr
    >>> inverse = krylovqr.Solver(np.array([[2.0, 1.0], [0.0, 4.0]]))
    >>> inverse.solve([3.0, 4.0]), inverse.T @ [2.0, 5.0]
    (array([1., 1.]), array([1., 1.]))
    >>> inverse.plan
    'GMRES with lu, since A is small.'
    """

    @public
    def __init__(self, A: Any, *, recycle: bool = True, **options: Any) -> None:
        inverse = checked_inverse(A, options | {"recycle": recycle}, copy=True)
        inverse.set_up()
        settled = {"near_null": inverse.options.near_null, "rng": inverse.options.seed}
        self._keywords: dict[str, Any] = options | settled | {"recycle": bool(recycle)}
        self._latest = threading.local()
        self._adopt(inverse, A)

    @property
    def plan(self) -> str:
        """What has been chosen so far, and why."""
        plan = self._inverse.plan
        return plan.sentence if plan else "Nothing yet: the first solve tries the operators out."

    @property
    def result(self) -> Result | None:
        """That of this thread's latest solve."""
        return getattr(self._latest, "result", None)

    @public
    def solve(self, B: Any, x0: Any = None, *, trans: str = "N") -> Any:
        """X with A·X = B, as `krylovqr.solve` gives it.

        As in ``splu``, ``trans="T"`` solves with Aᵀ and ``trans="H"`` with Aᴴ. Both use the set-up
        of A. PyTorch and JAX can differentiate X in B.
        """
        if isinstance(x0, str):
            raise TypeError(f"the second argument is the first guess: write trans={x0!r}")
        trans = trans.upper() if isinstance(trans, str) else trans
        checked_choice(trans, "trans", ("N", "T", "H"))
        agreed(reductions_for(self._communicator()), {"trans": trans})
        return self._solved(B, x0, trans != "N", trans == "H", self._keywords["recycle"])

    @public
    def update(self, A: Any, f: Any = None) -> None:
        """Go on with another matrix of the same shape, and as much of the set-up as still pays.

        SciPy's nonlinear solvers call ``update(x, f)`` on their ``inner_M``, with an iterate and
        its residual. That does nothing.
        """
        if f is None:
            self._adopt(updated(self._inverse, A), A)
        elif np.ndim(A) != 1:
            raise TypeError("update takes the new matrix alone: pass right-hand sides to solve")

    @public
    def condition(self) -> float:
        """An estimate of the condition number ‖A‖₁·‖A⁻¹‖₁, from a few solves with A and Aᴴ.

        It is a lower bound, and seldom under a third of the true value. For a singular A it is
        infinite, or near the reciprocal of the machine precision.
        """
        return diagnostics.condition(self._inverse)

    @public
    def slogdet(self) -> diagnostics.Determinant:
        """The sign of A's determinant and the logarithm of its size, as `numpy.linalg.slogdet`.

        It factors A, unless the solver has exact factors already.
        """
        return diagnostics.slogdet(self._inverse)

    def _communicator(self) -> Any:
        return self._inverse.options.comm if hasattr(self, "_inverse") else None

    def _adopt(self, inverse: Inverse, A: Any) -> None:
        """A pickle needs the user's own A only where we have no copy of it."""
        is_copied = isinstance(inverse.A, Matrix) and inverse.A.comm is None
        self._take_shape(inverse)
        self._inverse, self._uncopied = inverse, None if is_copied else A

    def _solved(
        self, B: Any, x0: Any, transposes: bool, conjugates: bool, recycles: bool = False
    ) -> Any:
        inverse, record = self._inverse, partial(setattr, self._latest, "result")
        if is_tracked(B) or is_tracked(x0):
            return gradients.solution(inverse, B, x0, transposes, conjugates, record)
        return solution(inverse, B, x0, transposes, conjugates, recycles, record)

    def _apply(self, B: Any) -> Any:
        return self._solved(B, None, transposes=False, conjugates=False)

    def _adjoint(self) -> _InverseOperator:
        return _View(self, transposes=True, conjugates=True)

    def _transpose(self) -> _InverseOperator:
        return _View(self, transposes=True, conjugates=False)

    def __getstate__(self) -> dict[str, Any]:
        inverse, A = self._inverse, self._uncopied
        if A is None and isinstance(own := inverse.A, Matrix):
            A = (own if inverse.order is None else own.renumbered(inverse.places)).array
        return {"A": A, "options": self._keywords}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Solver.__init__(self, state["A"], **state["options"])


class _View(_InverseOperator):
    """A solver's transpose, conjugate, or both, which follows its updates."""

    def __init__(self, solver: Solver, transposes: bool, conjugates: bool) -> None:
        self._take_shape(solver._inverse)
        self.solver, self.transposes, self.conjugates = solver, transposes, conjugates

    def __setstate__(self, state: dict[str, Any]) -> None:
        """The base class's fields change between releases of SciPy, so they are made anew."""
        _View.__init__(self, state["solver"], state["transposes"], state["conjugates"])

    def _apply(self, B: Any) -> Any:
        return self.solver._solved(B, None, self.transposes, self.conjugates)

    def _adjoint(self) -> _InverseOperator:
        return _View(self.solver, not self.transposes, not self.conjugates)

    def _transpose(self) -> _InverseOperator:
        return _View(self.solver, not self.transposes, self.conjugates)
