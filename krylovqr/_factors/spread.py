"""Brings a distributed matrix to rank 0, which factors it for all."""

import numpy as np

from .._backends.memory import memory_size
from .._matrix import Matrix, stored
from .._matrix.csr import canonical
from .._mpi.shard import Shard
from .._operators import LinearMap
from .embedded import Embedded
from .superlu import superlu_bytes


def can_gather(A: Matrix) -> bool:
    """Whether rank 0 has room for A twice over, as factors would need at the least."""
    if A.comm is None:
        return True
    return A.reductions.gather(superlu_bytes(A.entries, A.dtype) <= memory_size())[0]


def gathered(A: Matrix) -> Matrix:
    """All of A on rank 0, and a matrix with no rows on the others. It keeps A's analysis."""
    if A.comm is None:
        return A
    facts = {name: A.facts[name] for name in {"analysis", "earlier_pattern"} & A.facts.keys()}
    whole = canonical(A.shard.moved(_on_first_rank(A.shard.starts)).local)
    return Matrix(whole, A.dtype, symmetry=A.symmetry, **facts)


def for_all_ranks(A: Matrix, inverse: LinearMap) -> LinearMap:
    """The inverse of A, from that of `gathered`."""
    if A.comm is None:
        return inverse
    gather = Shard.identity(_on_first_rank(A.shard.starts), A.shard.starts, A.reductions)
    return Embedded(stored(gather), inverse, stored(gather.transposed()), A.comm)


def _on_first_rank(starts: np.ndarray) -> np.ndarray:
    return np.append(0, np.full(len(starts) - 1, starts[-1]))
