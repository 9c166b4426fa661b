"""Cheap questions about a matrix's structure.

They take entries in any order, and fetch only samples from a GPU.
"""

from typing import Literal, TypeAlias

import numpy as np

from .._backends import on_host
from .._backends.host_sparse import rows_of
from .._mpi.shard import Shard

#: A real symmetric matrix counts as Hermitian, so "symmetric" means complex symmetric.
Symmetry: TypeAlias = Literal["hermitian", "symmetric", "nonsymmetric"]

SAMPLED_NODES = 64
LARGEST_NODE = 6  # three displacements and three rotations
NODE_AGREEMENT = 0.93  # under 1, since entries that happen to be zero are often not stored
NODE_CONTRAST = 0.1  # by which the agreement must fall if nodes are taken to start a row later
FIELD_COUPLING = 0.8  # of the fields, a row must reach so many on average
_PROBE_PERIOD = 4099  # a prime, so that no grid's strides repeat it
_PROBES = np.tile(np.random.default_rng(0).uniform(-1, 1, (2, _PROBE_PERIOD)), 2)  # two periods


def symmetry_of(A: Shard, sizes: np.ndarray, eps: float) -> Symmetry:
    """Compares uᵀ·A·v with vᵀ·A·u for random real u and v, in which all rows weigh alike."""
    shift, root = A.first % _PROBE_PERIOD, np.sqrt(sizes)
    periods = A.placed(_PROBES[:, shift : shift + min(_PROBE_PERIOD, A.rows)])
    u, v = (A.xp.tile(period, -(-A.rows // _PROBE_PERIOD))[: A.rows] for period in periods)
    u /= root
    v /= root
    forms = [(A.times(right) * left).sum().item() for left, right in [(u, v), (v, u)]]
    uAv, vAu = A.reductions.sum(np.array(forms))
    tolerance = max(np.sqrt(eps), 4 * eps * np.sqrt(A.entries))  # the rounding errors add at random
    if abs(uAv - vAu.conj()) <= tolerance:
        return "hermitian"
    return "symmetric" if abs(uAv - vAu) <= tolerance else "nonsymmetric"


def shared_node_size(A: Shard) -> int:
    """The largest that is seen by all ranks with at least half an even share of the rows."""
    has_say = 2 * A.rows * A.reductions.size >= A.columns
    views = A.reductions.gather(node_sizes(A) if has_say else None)
    sizes = set.intersection(*(view for view in views if view is not None))
    return max((size for size in sizes if A.columns % size == 0), default=1)


def node_sizes(A: Shard) -> set[int]:
    """The sizes above 1 at which, in this rank's sample, a node's rows all touch the same nodes."""
    n, first, starts, length = A.rows, A.first, A.local.indptr, 2 * LARGEST_NODE + 1
    if n < 2 * length:
        return set()
    tops = np.random.default_rng(0).integers(n - length, size=SAMPLED_NODES)
    entries = on_host(starts[tops + length]) - on_host(starts[tops])
    tops = tops[entries <= 4 * length * A.local.nnz / n]  # no dense rows
    sample = A.sample((tops[:, None] + np.arange(length)).ravel())
    run, place = np.divmod(rows_of(sample)[sample.indices < n].astype(np.int64), length)
    columns = sample.indices[sample.indices < n].astype(np.int64)

    def agreement(size: int, shift: int) -> float:
        """Of the nodes that a node's rows touch, the share that one row touches on average."""
        offset = first + shift
        component = place - -(tops[run] + offset) % size
        inside = (component >= 0) & (component < size)
        pairs = (run * (n + size) + (columns + offset % size) // size)[inside]
        touched = np.sort(pairs * size + component[inside])
        by_rows, by_nodes = (1 + np.count_nonzero(np.diff(v)) for v in (touched, touched // size))
        return by_rows / by_nodes / size

    def fits(size: int) -> bool:
        """A wide band agrees too, but it does so wherever the nodes are taken to start."""
        aligned = agreement(size, 0)
        return aligned >= NODE_AGREEMENT and aligned > agreement(size, 1) + NODE_CONTRAST

    return set(filter(fits, range(2, LARGEST_NODE + 1)))


def field_count(A: Shard) -> int:
    """How many coupled fields lie on the same nodes, if each is numbered whole before the next."""
    n = A.rows

    def fits(fields: int) -> bool:
        length = n // fields
        nodes = np.unique(np.random.default_rng(0).integers(length, size=SAMPLED_NODES))
        sample = A.sample((nodes[:, None] + length * np.arange(fields)).ravel())
        rows = rows_of(sample).astype(np.int64)
        theirs, columns = np.divmod(sample.indices, length)
        by_rows, by_nodes = (len(np.unique(r * length + columns)) for r in (rows, rows // fields))
        # The layers of a regular grid agree too, but do not reach every layer at other nodes.
        reached = len(np.unique((rows * fields + theirs)[columns != nodes[rows // fields]]))
        coupled = reached >= FIELD_COUPLING * fields * sample.shape[0]
        return coupled and by_rows >= NODE_AGREEMENT * fields * by_nodes

    sizes = (2, 3) if n > SAMPLED_NODES else ()  # a vector in the plane or in space
    return max((size for size in sizes if n % size == 0 and fits(size)), default=1)
