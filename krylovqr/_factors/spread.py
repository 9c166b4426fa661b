"""Brings a distributed matrix to rank 0, which factors it for all."""

import numpy as np
from scipy.sparse import csr_array

from .._matrix import stored
from .._mpi.shard import Shard
from .._operators import LinearMap
from .cost import Cost, estimate_cost
from .embedded import Embedded


def gathered(A: Shard) -> csr_array:
    """All of A on rank 0, and a matrix with no rows on the others."""
    return A.moved(_on_first_rank(A.starts)).local


def for_all_ranks(A: Shard, inverse: LinearMap) -> Embedded:
    """The inverse of A, from that of `gathered`."""
    gather = Shard.identity(_on_first_rank(A.starts), A.starts, A.reductions)
    return Embedded(stored(gather), inverse, stored(gather.transposed()), A.reductions.comm)


def estimate_shard_cost(A: Shard) -> Cost:
    """`estimate_cost`, which rank 0 finds for all."""
    return Cost(*A.reductions.max(np.array(estimate_cost(gathered(A)), float)).tolist())


def _on_first_rank(starts: np.ndarray) -> np.ndarray:
    return np.append(0, np.full(len(starts) - 1, starts[-1]))
