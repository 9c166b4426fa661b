"""An approximate inverse of the Schur complement S = C − G·K⁻¹·F of [[K, F], [G, C]].

Let D be the diagonal of K, and λ ≤ 1 the least eigenvalue of D⁻¹K. Split K into λ·D, which acts
as a mass matrix does, and a rest that acts as a Laplacian does. For the first alone, S is the
sparse C − G·(λ·D)⁻¹·F. For the second alone, an inf-sup stable pair makes S a mass matrix, for
which the diagonal of C − G·D⁻¹·F stands. Adding the two inverses covers all between, as Cahouet
and Chabard (1988) did with the discretization at hand: Stokes flow, with or without time steps,
and Darcy's.
"""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from ..._space.reductions import Reductions
from .._amg import amg
from .._input import scaled
from .._interface import Matrix, Setup
from .blocks import Given, Sum

#: A Laplacian's inverse exceeds that of its diagonal even on rough vectors, so S exceeds its
#: stand-in. Taylor-Hood and MINI elements in 2-D and 3-D take fewest steps near this factor.
UNDERESTIMATE = 2.5
#: The sparse complement is formed if that takes no more multiplications for each entry of A.
MOST_WORK = 100


@dataclass(frozen=True)
class SaddlePoint:
    K: csr_array
    F: csr_array
    G: csr_array
    C: csr_array

    @classmethod
    def split(cls, A: csr_array, second: np.ndarray) -> "SaddlePoint":
        top, bottom = A[~second], A[second]
        return cls(top[:, ~second], top[:, second], bottom[:, ~second], bottom[:, second])


def least_eigenvalue(
    inverse: Callable[[np.ndarray], np.ndarray], diagonal: np.ndarray, reductions: Reductions
) -> float:
    """λ, from two steps of inverse iteration with an approximate K⁻¹."""

    def norm(x: np.ndarray) -> float:
        return float(np.sqrt(reductions.sum(np.array(np.vdot(x, x).real))))

    x = np.random.default_rng(reductions.rank).random(len(diagonal))
    size = norm(x)
    for _ in range(2):
        x = inverse(diagonal * x / size)
        size = norm(x)
        if not 0 < size < np.inf:
            return 1
    return min(1 / size, 1)


def complement_diagonal(A: SaddlePoint, inverse_diagonal: np.ndarray) -> np.ndarray:
    """The diagonal of C − G·diag(inverse_diagonal)·F."""
    return A.C.diagonal() - A.G.multiply(A.F.T) @ inverse_diagonal


def sparse_complement(A: SaddlePoint, inverse_diagonal: np.ndarray, dtype: np.dtype) -> csr_array:
    return (A.C - scaled(A.G, columns=inverse_diagonal) @ A.F).astype(dtype, copy=False)


def approximate_inverse(
    A: SaddlePoint, inverse_diagonal: np.ndarray, least: float, dtype: np.dtype
) -> Setup:
    """The sum above. Only its diagonal part, where multigrid cannot have the other."""
    diagonal = complement_diagonal(A, UNDERESTIMATE * inverse_diagonal)
    # A constraint on nothing makes A singular, and any weight serves for it.
    weights = 1 / np.where(diagonal == 0, diagonal[abs(diagonal).argmax()] or 1, diagonal)
    work = np.diff(A.F.indptr)[A.G.indices].sum()
    if work <= MOST_WORK * (A.K.nnz + A.F.nnz + A.G.nnz):
        with contextlib.suppress(np.linalg.LinAlgError):
            smooth = amg(sparse_complement(A, inverse_diagonal / least, dtype))
            return Sum(Given(smooth, "amg"), Matrix.diagonal((1 - least) * weights))
    return Matrix.diagonal(weights)
