"""What a pass or two over a matrix shows. Under MPI all ranks look together, and see the same."""

import functools
import math
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from .._backends.memory import memory_size
from .._solvers.rows import row_norms
from ..preconditioners._factors import Cost, estimate_shard_cost
from ..preconditioners._input import MatrixInput
from ..preconditioners._nested import as_argument
from ..preconditioners._structure import node_sizes, shard_symmetry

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
#: A factorization may take this share of the memory, since the estimate is rough.
FACTORS_SHARE = 0.5


class Survey:
    def __init__(self, source: MatrixInput) -> None:
        self.source, self.reductions = source, source.reductions
        A = self.shard = source.shard("solve", coupled=True)
        self.rows, self.entries = A.columns, A.entries
        diagonal, sums, moduli, *_ = A.summary
        contrary = A.summary.contrary
        self.row_norms = row_norms(A.local, A.summary)

        count = math.ceil(SAMPLED_ROWS * A.rows / max(self.rows, 1))
        sample = np.random.default_rng(0).choice(A.rows, min(count, A.rows), replace=False)
        mine = np.array([np.sign(diagonal[sample]), sums[sample], moduli[sample], contrary[sample]])
        every = np.concatenate(self.reductions.gather(mine), axis=1)
        every = every[:, every[0] != 0] if every[0].any() else np.ones((4, 1))
        phases, sums, moduli, contrary = every
        low, middle, high = np.quantile(sums.real, [0.25, 0.5, 0.75])
        scatter = min(high - middle, middle - low) if low < 0 < high else 0
        #: The median of Σ a / a_ii: how far A is from annihilating a constant. If the sums scatter
        #: about zero, as when the unknowns differ in their units, they say nothing.
        self.row_sum = 0j if scatter > ROUGH else complex(middle, np.median(sums.imag))
        #: Whether the sums differ widely, and most rows have couplings of the diagonal's sign.
        self.is_erratic = bool(high - low > ERRATIC and np.median(contrary.real) > ROUGH)
        #: The median of Σ |a| / |a_ii|.
        self.row_weight = float(np.median(moduli.real))
        phase = np.sign(phases.sum()) or 1
        self.sign = -1 if phase.real < 0 else 1  # of most of the diagonal

        aligned = (diagonal if phase == 1 else diagonal * np.conj(phase)).real
        #: The rows, not empty, whose diagonal entry is zero or of the other sign.
        self.odd_rows = np.flatnonzero(aligned <= 0)
        is_regular = not len(self.odd_rows)
        self.odd_rows = self.odd_rows[self.row_norms[self.odd_rows] > 0]
        self.odd_count = int(self.reductions.sum(np.array(len(self.odd_rows))))

        sizes = self.row_norms if is_regular else self.row_norms + (self.row_norms == 0)
        self.symmetry = shard_symmetry(A, sizes, float(np.finfo(source.dtype).eps))

    @property
    def is_hermitian(self) -> bool:
        return self.symmetry == "hermitian"

    @property
    def is_definite(self) -> bool:
        """Whether it may be: that takes a Hermitian matrix with one sign on its diagonal."""
        return self.is_hermitian and not self.odd_count

    def resembles(self, other: "Survey") -> bool:
        """Whether the plans for one suit the other."""
        mine, theirs = ((A.symmetry, A.sign, A.odd_count, A.source.dtype) for A in (self, other))
        return mine == theirs

    def positive(self, shifts: np.ndarray | None = None) -> Any:
        """A + diag(shifts), with the sign that makes its diagonal positive."""
        if shifts is None and self.sign > 0:
            return self.source.A
        ones = np.ones(self.shard.rows)
        shifts = None if shifts is None else self.sign * shifts
        return as_argument(self.shard.scaled(self.sign * ones, ones, shifts), self.source.dtype)

    def is_within_band(self, width: int) -> bool:
        """Whether no entry lies further than that from the diagonal."""
        if self.source.distributed or self.entries > (2 * width + 1) * self.rows:
            return False

        def fits(part: csr_array, rows: np.ndarray) -> bool:
            return abs(part.indices - rows.repeat(np.diff(part.indptr))).max(initial=0) <= width

        A, some = self.shard.local, np.arange(0, self.rows, (self.rows // SAMPLED_ROWS) | 1)
        return fits(A[some], some) and fits(A, np.arange(self.rows))

    @functools.cached_property
    def has_nodes(self) -> bool:
        """Whether the unknowns come in groups, as a displacement's components do."""
        return any(self.reductions.gather(bool(node_sizes(self.shard.local, self.shard.first))))

    @functools.cached_property
    def is_expander(self) -> bool:
        """Then slow modes are few, and coarse grids would be dense."""
        A, surface = (
            self.shard.local,
            np.random.default_rng(0).integers(self.shard.rows or 1, size=1),
        )
        ball, share = surface, 0.0
        for _ in range(MOST_HOPS if self.shard.rows > BALL else 0):
            reached = A[surface[surface < self.shard.rows]].indices
            surface = np.setdiff1d(reached, ball)
            ball = np.concatenate([ball, surface])
            if len(ball) >= min(BALL, self.shard.rows / 10):
                share = len(surface) / len(ball)
                break
        return max(self.reductions.gather((self.shard.rows, share)))[1] > EXPANDING

    @functools.cached_property
    def lu_cost(self) -> Cost:
        return estimate_shard_cost(self.shard)

    @functools.cached_property
    def lu_fits(self) -> bool:
        memory = min(self.reductions.gather(memory_size()))
        return self.lu_cost.memory(self.source.dtype) <= FACTORS_SHARE * memory
