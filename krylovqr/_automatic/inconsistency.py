"""Proves that a system has no solution, by a y with yᴴ·A = 0 and yᴴ·b ≠ 0.

The first must hold to rounding in every entry, |yᴴ·A| ≤ ROUNDOFFS·eps·|yᴴ|·|A|. The size of a
residual cannot tell such a system from an ill-conditioned one.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, vstack
from scipy.sparse.csgraph import connected_components

from .._backends import Tall
from .._matrix import Matrix, fact
from .._solvers.system import System
from .probe import RESOLVED, white_noise
from .refinement import OVERSHOOT, Corrector
from .rounding import ROUNDOFFS, relative

#: For an exact y, yᴴ·b is not zero if it is over NOISE·eps·‖y‖·‖b‖.
NOISE = 100
#: A search takes at most so many corrections, each of which aims at half the digits.
SEARCH_ROUNDS = 4
#: Entries of y under eps to one of these powers, beside the largest, may stand for zeros.
NEGLIGIBLE = np.inf, 3 / 4, 1 / 2


class Inconsistency(NamedTuple):
    rows: int  # how many are linearly dependent
    least_residual: float  # relative, of the worst column


def evident_inconsistency(system: System) -> Inconsistency | None:
    """By the usual y, which needs no solve: a constant on a connected part of A's graph."""
    A = system.matrix
    if not isinstance(A, Matrix):
        return None
    vectors, counts = constant_null_vectors(A)
    if not len(counts):
        return None
    with A.reductions.together(), np.errstate(all="ignore"):
        sums = A.reductions.sum(vectors @ system.space.backend.to_host(system.B))
        return _along(system, abs(sums) / np.sqrt(counts)[:, None], counts, NOISE * system.eps)


def inconsistency_along(system: System, y: Tall) -> Inconsistency | None:
    """By a y that a search has found, which is sure of only half its digits."""
    space, ones = system.space, (y != 0).astype(y.dtype)
    parts = abs(space.inner(y, system.B, 1)[0]) / space.norms(y)
    return _along(system, parts, space.inner(ones, ones, 1).real.ravel(), np.sqrt(system.eps))


def null_vector(corrector: Corrector) -> Tall | None:
    """One that the corrector's matrix annihilates in every row, if its method finds one."""
    system, rounding = corrector.system, corrector.rounding
    for y in _candidates(corrector):
        if not rounding.annihilates(y)[0]:
            continue
        shares = abs(y) / float(system.sizes(y)[0])
        for power in NEGLIGIBLE:
            kept = y * (shares > system.eps**power)
            if system.sizes(kept)[0] > 0 and rounding.annihilates_in_each_row(kept)[0]:
                return kept
    return None


@fact
def constant_null_vectors(A: Matrix) -> tuple[csr_array, np.ndarray]:
    """As rows of ones, on a part of the graph or on the constraints in one; and their counts.

    Under MPI the whole graph counts as one part.
    """
    shard, n, eps = A.on_host.shard, A.rows, float(np.finfo(A.dtype).eps)
    count, parts = 1, np.zeros(n, int)
    if A.comm is None:
        count, parts = connected_components(abs(shard.local), directed=False)
    members = csr_array((np.ones(n), (parts, np.arange(n))), (count, n))
    adjoint = shard if A.symmetry == "hermitian" else shard.adjoint()
    Y = np.zeros((n, 2))
    Y[:, 0] = Y[A.constraint_rows, 1] = 1

    terms = adjoint.with_values(abs(adjoint.local.data)).times(Y)
    is_left = ~(abs(adjoint.times(Y)) <= ROUNDOFFS * eps * terms)
    misses, counts = (A.reductions.sum(np.asarray(members @ (1.0 * V))) for V in (is_left, Y))
    found = (misses == 0) & (counts > 0)
    found[:, 1] &= ~found[:, 0]  # so that all are orthogonal
    return vstack([members[found[:, j]] * Y[:, j] for j in range(2)], "csr"), counts.T[found.T]


def _candidates(corrector: Corrector) -> Iterator[Tall]:
    """What is left of a random y after solves for A·d = A·y, which are consistent."""
    system, rounding = corrector.system, corrector.rounding
    y = start = 1 + white_noise(system)
    if corrector.is_direct:  # M magnifies what A annihilates, so inverse iteration gets near
        for _ in range(2):
            y = y / float(system.sizes(y)[0])
            b = rounding.terms(y) * y / (abs(y) + (y == 0))
            y = corrector.preconditioned(b)
        yield y
        yield system.sum(y, corrector.preconditioned(system.residual(y, b)))
    y = start
    for _ in range(SEARCH_ROUNDS):
        y = y / float(system.sizes(y)[0])
        r = system.applied(system.A, y)
        if corrector.is_direct:
            y = y - corrector.preconditioned(r)
        else:
            reduction = np.clip(
                OVERSHOOT / rounding.roundoffs(r, y), np.sqrt(system.eps), OVERSHOOT
            )
            y = y - corrector.solve(r, reduction)
        if not RESOLVED**2 < system.sizes(y)[0] < np.inf:
            return
        yield y
        if corrector.has_failed:
            return


def _along(
    system: System, parts: np.ndarray, counts: np.ndarray, noise: float
) -> Inconsistency | None:
    """From |yᴴ·b| for orthonormal y with ``counts`` nonzeros: a row for each y."""
    least = np.linalg.norm(relative(parts, system.b_norms), axis=0)
    is_proved = (least > noise) & (least * system.b_norms > system.targets)
    if not is_proved.any():
        return None
    column = (least * is_proved).argmax()
    return Inconsistency(round(counts[parts[:, column].argmax()]), float(least[column]))
