"""The properties of a matrix that decide how fast iterations converge. All ranks see the same."""

import math
from typing import NamedTuple

import numpy as np

from .._backends import on_host
from .._matrix import Matrix, fact

#: Quartiles are taken over about so many rows.
SAMPLED_ROWS = 1000
#: A graph expands if, in a ball of `BALL` nodes, a share of `EXPANDING` lie on the surface. That
#: share is 0.4 to 0.55 in meshes, and in the neighbour graphs of points in a few dimensions.
BALL = 3000
EXPANDING = 0.7
#: A ball that needs more hops than this grows too slowly for that.
MOST_HOPS = 8


class TypicalRow(NamedTuple):
    """Of D⁻¹A, for the diagonal D. A row's sum is what it makes of a constant vector."""

    #: Σ |a|, which bounds the largest eigenvalue.
    norm: float
    #: By how much three quarters of the sums stay clear of zero and of the negative axis.
    gap: float
    #: μ, if the median sum is −μ, as that of a Laplacian less μ·D is.
    shift: float
    #: That, less the scatter of the sums. Unknowns in different units also make sums negative.
    even_shift: float
    #: The distance between the quartiles of the sums.
    scatter: float
    #: The sum of the positive entries off the diagonal. An M-matrix has none.
    positive_couplings: float


@fact
def typical_row(A: Matrix) -> TypicalRow:
    rows, count = A.shard.summary, math.ceil(SAMPLED_ROWS * A.rows / max(A.global_rows, 1))
    sample = np.random.default_rng(0).integers(A.rows or 1, size=min(count, A.rows))
    mine = np.array([on_host(values[sample]) for values in (rows.sums, rows.moduli)])
    every = np.hstack(A.reductions.gather(mine))
    every = every[:, np.isfinite(every).all(axis=0) & (every[1] != 0)]
    sums, norms = every if every.size else np.ones((2, 1))
    gaps = np.where(sums.real > 0, abs(sums), abs(sums.imag))
    couplings = ((norms + sums).real / 2 - 1).clip(0)
    table = np.sort([norms.real, gaps, -sums.real, couplings])
    low, middle, high = table[:, np.arange(1, 4) * len(sums) // 4].T.tolist()
    return TypicalRow(
        high[0],
        low[1],
        max(middle[2], 0),
        max(2 * middle[2] - high[2], 0),
        high[2] - low[2],
        max(middle[3], float(couplings.clip(max=1).mean())),
    )


@fact
def has_full_diagonal(A: Matrix) -> bool:
    """Whether no row that has entries has a zero there, to rounding."""
    norms = on_host(A.shard.summary.moduli[A.constraint_rows])
    return all(A.reductions.gather(bool(((norms > 0) & (norms < 1 / np.finfo(float).eps)).all())))


@fact
def is_expander(A: Matrix) -> bool:
    """Then slow modes are few (Cheeger's inequality), and coarse grids would be dense."""
    surface = np.random.default_rng(0).integers(A.rows or 1, size=1)
    is_reached, ball, share = np.zeros(A.shard.local.shape[1], bool), 1, 0.0
    for _ in range(MOST_HOPS if A.rows > BALL else 0):
        is_reached[surface] = True
        neighbours = A.shard.sample(surface[surface < A.rows]).indices
        surface = np.sort(neighbours[~is_reached[neighbours]])
        surface = surface[np.diff(surface, prepend=-1) > 0]
        if (ball := ball + len(surface)) >= min(BALL, A.rows / 10):
            share = len(surface) / ball
            break
    return max(A.reductions.gather((A.rows, share)))[1] > EXPANDING
