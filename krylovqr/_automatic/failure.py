"""Why a solve has failed."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array, vstack
from scipy.sparse.csgraph import connected_components

from .._solvers.result import Result
from .._solvers.system import System
from .survey import Survey

#: A vector is annihilated if what is left of each row is within so many roundoffs of its terms.
ROUNDOFFS = 100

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


class LeftNullVectors:
    """Vectors y with yᴴ·A = 0. Where yᴴ·b ≠ 0 they prove that there is no solution.

    These are the usual ones: constant on a connected part of A's graph, or on the constraints in
    one. Under MPI the whole graph counts as one part.
    """

    def __init__(self, A: Survey) -> None:
        shard, n, self.reductions = A.shard, A.shard.rows, A.reductions
        count, parts = 1, np.zeros(n, int)
        if not A.source.distributed:
            count, parts = connected_components(abs(shard.local) > 0, directed=False)
        members = csr_array((np.ones(n), (parts, np.arange(n))), (count, n))
        suspects = np.zeros((n, 2))
        suspects[:, 0] = suspects[A.odd_rows, 1] = 1

        adjoint = shard if A.is_hermitian else shard.adjoint()
        terms = adjoint.with_values(abs(adjoint.local.data)).times(suspects)
        is_left = abs(adjoint.times(suspects)) > ROUNDOFFS * np.finfo(A.source.dtype).eps * terms
        misses, sizes = (
            self.reductions.sum(np.asarray(members @ v)) for v in (1.0 * is_left, suspects)
        )
        found = (misses == 0) & (sizes > 0)
        found[:, 1] &= ~found[:, 0]  # so that all are orthogonal
        self.sizes = sizes.T[found.T]
        self.sums = vstack([members[found[:, j]] * suspects[:, j] for j in range(2)], "csr")

    def inconsistency(self, system: System) -> str | None:
        if not len(self.sizes):
            return None
        sums = self.reductions.sum(self.sums @ system.space.backend.to_host(system.B))
        along = abs(sums) / np.sqrt(self.sizes)[:, None]
        least = np.linalg.norm(along, axis=0)
        if not (least > np.maximum(system.targets, ROUNDOFFS * system.eps * system.b_norms)).any():
            return None
        column = int(np.nanargmax(least / system.b_norms))
        size = int(self.sizes[along[:, column].argmax()])
        cause = f"{size:,} of its rows add up to zero" if size > 1 else "it has a row of zeros"
        floor = least[column] / system.b_norms[column]
        return (
            f"A is singular, and the system is inconsistent: {cause}, but B's entries there do "
            f"not, so no x has a relative residual under {floor:.1e}. {ADVICE_IF_INCONSISTENT}"
        )
