"""Why a solve has failed."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array, vstack
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, gmres

from .._backends import host_backend
from .._matrix import Matrix
from .._operators import LinearMap
from .._solvers.result import Result
from .._solvers.system import System

#: A vector is annihilated if what is left of each row is within so many roundoffs of its terms.
ROUNDOFFS = 8
#: B has a part along it, if that is more than so many roundoffs of its norm.
NOISE = 100
#: A search reaches rounding level in so many solves, with cycles of so many steps.
SEARCH_ROUNDS, SEARCH_STEPS = 3, 20
#: That takes about so many products with A.
SEARCH_PRODUCTS = 1000

ADVICE_IF_INCONSISTENT = (
    "A boundary condition may be missing. For a least-squares solution, use "
    "scipy.sparse.linalg.lsmr."
)


class ConvergenceError(np.linalg.LinAlgError):
    """`solve` or a `Solver` left a column unsolved. The message says what was tried.

    Attributes
    ----------
    result : Result
        With the best ``x`` that was found, and its residual norms.
    """

    def __init__(self, message: str, result: Result) -> None:
        super().__init__(message)
        self.result = result

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.args[0], self.result), vars(self)


def inconsistency(system: System, M: LinearMap | None = None) -> str | None:
    """A proof that the system has no solution, if one is at hand or found with M."""
    if not isinstance(A := system.matrix, Matrix):
        return None
    with A.reductions.together(), np.errstate(all="ignore"):
        return LeftNullVectors(A, system.eps, M).inconsistency(system)


class LeftNullVectors:
    """Vectors y with yᴴ·A = 0. Where yᴴ·b ≠ 0 they prove that there is no solution.

    The usual ones are constant on a connected part of A's graph, or on the constraints in one.
    Under MPI the whole graph counts as one part. Others are searched for if ``M`` ≈ A⁻¹ is given.
    """

    def __init__(self, A: Matrix, eps: float, M: LinearMap | None = None) -> None:
        shard, n, self.reductions = A.shard, A.shard.rows, A.reductions
        count, parts = 1, np.zeros(n, int)
        if A.comm is None:
            count, parts = connected_components(abs(shard.local), directed=False)
        members = csr_array((np.ones(n), (parts, np.arange(n))), (count, n))
        adjoint = shard if A.symmetry == "hermitian" else shard.adjoint()
        suspects = np.zeros((n, 2))
        suspects[:, 0] = suspects[A.constraint_rows, 1] = 1
        if M is not None:
            suspects = _null_vector(adjoint.local, _on_vectors(M.adjoint(), A), eps)[:, None] * [
                1,
                0,
            ]

        terms = adjoint.with_values(abs(adjoint.local.data)).times(abs(suspects))
        is_left = ~(abs(adjoint.times(suspects)) <= ROUNDOFFS * eps * terms)
        misses, counts, squares = (
            self.reductions.sum(np.asarray(members @ (1.0 * v)))
            for v in (is_left, suspects != 0, abs(suspects) ** 2)
        )
        found = (misses == 0) & (squares > 0)
        found[:, 1] &= ~found[:, 0]  # so that all are orthogonal
        self.counts, self.norms = counts.T[found.T], np.sqrt(squares.T[found.T])
        self.sums = vstack([members[found[:, j]] * suspects[:, j].conj() for j in range(2)], "csr")
        self.noise = NOISE * eps if M is None else np.sqrt(eps)

    def inconsistency(self, system: System) -> str | None:
        if not len(self.norms):
            return None
        sums = self.reductions.sum(self.sums @ system.space.backend.to_host(system.B))
        along = abs(sums) / self.norms[:, None] / np.where(system.b_norms > 0, system.b_norms, 1)
        least = np.linalg.norm(along, axis=0)
        if not ((least > self.noise) & (least * system.b_norms > system.targets)).any():
            return None
        column = least.argmax()
        count = int(self.counts[along[:, column].argmax()])
        cause = f"{count:,} of its rows are linearly dependent" if count > 1 else "a row is zero"
        return (
            f"A is singular, and the system is inconsistent: {cause}, and B does not match, so no "
            f"x has a relative residual under {least[column]:.1e}. {ADVICE_IF_INCONSISTENT}"
        )


def _on_vectors(M: LinearMap, A: Matrix) -> LinearOperator:
    operator = M.bind(host_backend(), A.csr.dtype, A.reductions)

    def matvec(x: np.ndarray) -> np.ndarray:
        out = np.empty((len(x), 1), A.csr.dtype)
        operator.apply(np.ascontiguousarray(x, out.dtype).reshape(out.shape), out)
        return out

    return LinearOperator(A.shape, matvec, dtype=A.csr.dtype)


def _null_vector(A: csr_array, M: LinearOperator, eps: float) -> np.ndarray:
    """What is left of a random y after solves for A·d = A·y, which are consistent."""
    y, sizes = np.random.default_rng(0).uniform(1, 2, A.shape[0]), abs(A)
    for _ in range(SEARCH_ROUNDS):
        noise = eps * np.linalg.norm(sizes @ abs(y)) / ROUNDOFFS
        d, info = gmres(A, A @ y, rtol=eps**0.4, atol=noise, restart=SEARCH_STEPS, maxiter=2, M=M)
        y = y - d
        if info:
            break
    return y
