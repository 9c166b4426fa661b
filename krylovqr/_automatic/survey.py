"""The facts about a matrix that only the choice of a plan needs. All ranks see the same."""

import math
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .._backends import on_host
from .._factors import Analysis, analysis
from .._matrix import Matrix, fact

#: Medians are taken over about so many rows.
SAMPLED_ROWS = 1000
#: Row sums are rough if both quartiles lie this far from the median, with opposite signs.
ROUGH = 0.05
#: They are erratic if the quartiles lie this far apart.
ERRATIC = 0.2
#: A graph expands if, in a ball of so many nodes, this share of them lie on the surface. That
#: share is 0.4 to 0.55 in meshes, and in the neighbour graphs of points in a few dimensions.
BALL, EXPANDING = 3000, 0.7
#: A ball that needs more hops than this grows too slowly for that.
MOST_HOPS = 8


class TypicalRow(NamedTuple):
    #: The median of Σ a / a_ii: how far A is from annihilating a constant. If the sums scatter
    #: about zero, as when the unknowns differ in their units, they say nothing, and this is 0.
    sum: complex
    #: The median of Σ |a| / |a_ii|.
    weight: float
    #: Whether the sums differ widely, and most rows have couplings of the diagonal's sign.
    is_erratic: bool


@fact
def typical_row(A: Matrix) -> TypicalRow:
    rows, count = A.shard.summary, math.ceil(SAMPLED_ROWS * A.rows / max(A.global_rows, 1))
    sample = np.random.default_rng(0).choice(A.rows, min(count, A.rows), replace=False)
    sample = sample[on_host(rows.diagonal[sample]) != 0]
    mine = np.array([on_host(rows.sums[sample]), on_host(rows.moduli[sample])])
    every = np.hstack(A.reductions.gather(mine))
    sums, moduli = every if every.size else np.ones((2, 1))
    low, middle, high = np.quantile(sums.real, [0.25, 0.5, 0.75])
    scatter = min(high - middle, middle - low) if low < 0 < high else 0
    positive_couplings = (moduli + sums).real / 2 - 1
    return TypicalRow(
        0j if scatter > ROUGH else complex(middle, np.median(sums.imag)),
        float(np.median(moduli.real)),
        bool(high - low > ERRATIC and np.median(positive_couplings) > ROUGH),
    )


def is_within_band(A: Matrix, width: int) -> bool:
    """Whether no entry lies further than that from the diagonal."""
    if A.comm is not None or A.entries > (2 * width + 1) * A.rows:
        return False

    def fits(part: csr_array, rows: np.ndarray) -> bool:
        return abs(part.indices - rows.repeat(np.diff(part.indptr))).max(initial=0) <= width

    some = np.arange(0, A.rows, (A.rows // SAMPLED_ROWS) | 1)
    return fits(A.shard.sample(some), some) and fits(A.csr, np.arange(A.rows))


@fact
def is_expander(A: Matrix) -> bool:
    """Then slow modes are few, and coarse grids would be dense."""
    ball = surface = np.random.default_rng(0).integers(A.rows or 1, size=1)
    share = 0.0
    for _ in range(MOST_HOPS if A.rows > BALL else 0):
        surface = np.setdiff1d(A.shard.sample(surface[surface < A.rows]).indices, ball)
        ball = np.concatenate([ball, surface])
        if len(ball) >= min(BALL, A.rows / 10):
            share = len(surface) / len(ball)
            break
    return max(A.reductions.gather((A.rows, share)))[1] > EXPANDING


def factors_cost(A: Matrix) -> Analysis:
    return analysis(A)


def factors_fit(A: Matrix) -> bool:
    return analysis(A).fits
