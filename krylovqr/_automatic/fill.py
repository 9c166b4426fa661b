"""What is known so far of the size of A's factors: a lower bound, an estimate, or the analysis.

Each costs far more than the one before, and is asked for only while factoring looks cheapest.
"""

from .._direct.estimate import estimated_fill
from .._factors import Analysis, analysis, is_analyzed
from .._factors.triangular import triangular_order
from .._matrix import Matrix, fact

#: With no more entries than this, the analysis takes about a millisecond, and needs no estimate.
FEW_ENTRIES = 30_000


def known_fill(A: Matrix) -> Analysis:
    """The same on all ranks."""
    if is_analyzed(A):
        return analysis(A)
    return A.facts.get(_estimate.__name__) or Analysis(0, A.entries, A.entries, 0, memory=0)


def look_closer(A: Matrix) -> bool:
    """Learns more, unless the figures are exact already."""
    if is_analyzed(A):
        return False
    if A.entries <= FEW_ENTRIES or _estimate.__name__ in A.facts or _is_triangular(A):
        analysis(A)
    else:
        _estimate(A)
    return True


def _is_triangular(A: Matrix) -> bool:
    """In some order. Then there is nothing to analyze."""
    is_candidate = A.comm is None and A.symmetry == "nonsymmetric"
    return is_candidate and triangular_order(A.csr) is not None


@fact
def _estimate(A: Matrix) -> Analysis:
    """Across ranks the largest block stands for all, and is scaled up as a plane mesh would be."""
    is_symmetric = A.symmetry != "nonsymmetric"
    entries, flops = estimated_fill(A.csr, is_symmetric) if A.rows else (0, 0)
    growth, triangles = A.global_rows / max(A.rows, 1), 1 if is_symmetric else 2
    entries = max(entries * growth, A.entries / 2)
    flops *= triangles * growth**1.5 * (4 if A.dtype.kind == "c" else 1)
    mine = Analysis(flops, triangles * entries, 2 * entries, triangles * entries * A.dtype.itemsize)
    return max(A.reductions.gather((A.rows, mine)), key=lambda pair: pair[0])[1]
