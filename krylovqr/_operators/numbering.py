"""Whether a host CSR matrix is numbered so that its products miss the cache, and the cure."""

import numpy as np
from scipy.sparse import csr_array

from .._backends import host_backend
from .._backends.host_sparse import host_sparse

SAMPLED_PLACES = 32
CACHED_ROWS = 20_000  # so many rows of a block stay in cache, in whatever order they are read
NEAR_ROWS = 32  # neighbours this close to those of the row before were fetched along with them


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


def permuted(A: csr_array, order: np.ndarray) -> csr_array:
    """A[order][:, order]: sorted, without duplicates or zeros, and in A's dtype."""
    double = A.astype(np.promote_types(A.dtype, float), copy=False)
    return host_sparse().tidy(double, order).astype(A.dtype, copy=False)


def permuted_rows(X: np.ndarray, order: np.ndarray) -> np.ndarray:
    """X[order] for a block of floats on the host. `places_in` gives the order that undoes it."""
    backend = host_backend()
    out = backend.empty((len(order), X.shape[1]), X.dtype)
    host_sparse().take_rows(backend.asarray(X), order, out)
    return out
