"""Whether a CSR matrix is numbered so that its products miss the cache, and the cure."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .._backends import host_backend
from .._backends.host_sparse import host_sparse
from .._mpi.shard import Shard
from .structure import field_count

SAMPLED_PLACES = 32
CACHED_ROWS = 20_000  # so many rows of a block stay in cache, in whatever order they are read
NEAR_ROWS = 32  # neighbours this close to those of the row before were fetched along with them


class Numbering(NamedTuple):
    """An order of this rank's unknowns in which neighbours are close, and nodes are whole."""

    node_size: int
    order: np.ndarray | None  # None if the present one will do


def numbering_of(A: Shard, nodes: int) -> Numbering:
    """A breadth-first search does not suit a GPU, so there only fields are brought together."""
    if nodes == A.reductions.size == 1 and (fields := field_count(A)) > 1:
        return Numbering(fields, interleaved_order(A, fields))
    if A.is_on_device or A.first % nodes or A.rows % nodes or not is_badly_numbered(A.local, nodes):
        return Numbering(nodes, None)
    return Numbering(nodes, locality_order(A.local, nodes))


def is_badly_numbered(A: csr_array, nodes: int = 1) -> bool:
    """Whether a product would mostly read rows of X far from those that it has just read."""
    n, length = A.shape[0], 8 * nodes
    if n <= CACHED_ROWS:
        return False
    far = total = 0
    for top in np.random.default_rng(0).integers(n - 2 * length, size=SAMPLED_PLACES):
        before, middle, after = A.indptr[top : top + 2 * length + 1 : length]
        recent, columns = np.sort(A.indices[before:middle]), A.indices[middle:after]
        lower, upper = (np.searchsorted(recent, columns + side) for side in (-NEAR_ROWS, NEAR_ROWS))
        far += int(np.sum((lower == upper) & (abs(columns - top) > CACHED_ROWS // 4)))
        total += int(after - middle)
    return 3 * far > total


def locality_order(A: csr_array, nodes: int = 1) -> np.ndarray:
    """A breadth-first order, in which neighbours are close. Each node's unknowns stay together."""
    order = host_sparse().breadth_first(A)
    if nodes == 1:
        return order
    leaders = order[order % nodes == 0]
    return (leaders[:, None] + np.arange(nodes, dtype=order.dtype)).ravel()


def interleaved_order(A: Shard, fields: int) -> np.ndarray:
    """The order that brings the fields of each node together, and neighbours close."""
    length, local = A.rows // fields, A.local
    is_kept = A.is_on_device or not is_badly_numbered(local)
    order = np.arange(length, dtype=local.indices.dtype) if is_kept else locality_order(local)
    return (order[order < length, None] + length * np.arange(fields, dtype=order.dtype)).ravel()


def permuted_rows(X: np.ndarray, order: np.ndarray) -> np.ndarray:
    """X[order] for a block of floats on the host. `places_in` gives the order that undoes it."""
    backend = host_backend()
    out = backend.empty((len(order), X.shape[1]), X.dtype)
    host_sparse().take_rows(backend.asarray(X), order, out)
    return out
