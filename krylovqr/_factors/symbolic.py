"""The symbolic stage of a `Matrix`: how it will be factored, and what that will cost."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.sparse import csr_array

from .._backends.memory import memory_size
from .._direct import Symbolic, analyze
from .._direct.compiled import numeric_kernels
from .._direct.estimate import estimated_fill
from .._matrix import Matrix, fact
from .spread import can_gather, gathered
from .superlu import superlu_bytes
from .triangular import triangular_order

#: The factors may take this share of the memory. The rest is for A, the blocks and the caller.
FACTORS_SHARE = 0.8
#: Single precision halves the time of the flops, but refinement then takes some more solves. That
#: pays above so many flops for each entry that a solve reads.
WORTH_SINGLE = 300


@dataclass(frozen=True)
class Analysis:
    """The figures are the same on all ranks. They are exact, unless the kernels are missing."""

    #: Real additions and multiplications.
    flops: float
    #: Those that the factors store, and those that one substitution reads.
    entries: float
    solve_entries: float
    #: While A is factored in double precision.
    peak_bytes: float
    #: Whether flops dominate, and A has the strong pivots that single precision needs.
    single_pays: bool = False
    #: The bytes that the process which factors may use.
    memory: float = field(default_factory=lambda: memory_size())
    #: That process's fronts, or the order in which A is lower triangular, or None for SuperLU.
    stage: Symbolic | np.ndarray | None = None

    @property
    def fits(self) -> bool:
        return self.peak_bytes <= FACTORS_SHARE * self.memory


@fact
def analysis(A: Matrix) -> Analysis:
    """Orders A, unless that has been done for it or handed on to it."""
    found = _shared(A, _find(gathered(A)) if can_gather(A) else _unfit())
    assert found is not None
    return found


def is_analyzed(A: Matrix) -> bool:
    return "analysis" in A.facts


def reuse_analysis(A: Matrix, earlier: Matrix) -> bool:
    """Hands that of an earlier matrix on, if A has its symmetry and fits in its fronts.

    Otherwise A's own will make room for both patterns, if they are alike.
    """
    if not is_analyzed(earlier) or not analysis(earlier).fits or A.symmetry != earlier.symmetry:
        return False
    with A.reductions.together():
        whole, stage = gathered(A), analysis(earlier).stage
        if isinstance(stage, Symbolic):
            A.facts["earlier_pattern"] = stage.pattern
        stage = stage.for_values(whole.csr) if isinstance(stage, Symbolic) else None
        if found := _shared(A, _of_fronts(stage) if stage else None):
            A.facts["analysis"] = found
    return found is not None


def follow_matching(A: Matrix) -> None:
    """From now on, A is ordered so that the heaviest matching stays on the diagonal."""
    stage = analysis(A).stage
    is_due = isinstance(stage, Symbolic) and not stage.follows_matching
    if A.reductions.gather(is_due)[0]:
        with A.reductions.together():
            whole = gathered(A)
            found = (
                _of_fronts(analyze(whole.csr, whole.symmetry, True, stage.pattern))
                if isinstance(stage, Symbolic)
                else None
            )
            A.facts["analysis"] = _shared(A, found)


def _find(matrix: Matrix) -> Analysis:
    A = matrix.csr
    may_be_triangular = A.nnz == A.shape[0] or matrix.symmetry == "nonsymmetric"
    if may_be_triangular and (order := triangular_order(A)) is not None:
        return Analysis(0, A.nnz, A.nnz, superlu_bytes(A.nnz, A.dtype), stage=order)
    if numeric_kernels() is None:
        entries, flops = (2 * count for count in estimated_fill(A))
        return Analysis(_real_flops(A) * flops, entries, entries, superlu_bytes(entries, A.dtype))
    return _of_fronts(analyze(A, matrix.symmetry, earlier=matrix.facts.get("earlier_pattern")))


def _of_fronts(stage: Symbolic) -> Analysis:
    flops, peak = _real_flops(stage.matrix) * stage.flops, stage.peak_bytes()
    read = 2 * stage.fronts.entries
    single_pays = flops > WORTH_SINGLE * read and stage.follows_matching
    return Analysis(flops, stage.entries, read, peak, single_pays, stage=stage)


def _unfit() -> Analysis:
    """For a matrix whose entries alone are too many for rank 0."""
    return Analysis(math.inf, math.inf, math.inf, math.inf)


def _real_flops(A: csr_array) -> int:
    return 4 if A.dtype.kind == "c" else 1


def _shared(A: Matrix, found: Analysis | None) -> Analysis | None:
    """Rank 0's figures. The other ranks have no rows to factor."""
    if A.comm is None:
        return found
    first = A.reductions.gather(found and replace(found, stage=None))[0]
    return found if A.reductions.rank == 0 else first and replace(first, stage=np.zeros(0, int))
