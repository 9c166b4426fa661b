"""Orders for incomplete factors that keep the pivots on the diagonal, and the fill low."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .._backends.graphs import ones
from .._backends.permutations import inverse_permutation
from .._direct.compiled import numeric_kernels
from .._direct.ordering import minimum_degree
from .matching import largest_matching
from .pattern import symmetrized
from .superlu import Arranged

#: A diagonal entry under this share of its row is no pivot. A higher threshold would leave the
#: diagonal more often, and so spoil the order.
PIVOT_THRESHOLD = 1e-3
#: SuperLU's keywords for an order of A + Aᵀ, which it is to keep.
ON_DIAGONAL: dict[str, Any] = {
    "permc_spec": "MMD_AT_PLUS_A",
    "diag_pivot_thresh": PIVOT_THRESHOLD,
    "options": {"SymmetricMode": True},
}


def weak_diagonal(A: csr_array) -> np.ndarray:
    """Where the diagonal of an equilibrated matrix cannot serve as it stands."""
    return abs(A.diagonal()) < PIVOT_THRESHOLD * abs(A).sum(axis=1)


def dense_nodes(A: csr_array) -> np.ndarray:
    """Rows or columns so long that minimum degree would take quadratic time, by AMD's rule."""
    n = A.shape[0]
    return np.maximum(np.diff(A.indptr), np.bincount(A.indices, minlength=n)) > 10 * np.sqrt(n)


def partners(A: csr_array, weak: np.ndarray) -> np.ndarray | None:
    """For each weak node, a sound one of its own whose elimination fills in its diagonal, or −1.

    A saddle point has them. Returns None if too many are missing for an order of A + Aᵀ to hold.
    """
    if not weak.any():
        return np.zeros(0, int)
    sound = np.flatnonzero(~weak)
    if 2 * len(sound) < len(weak):
        return None
    fill = csr_array(abs(A[weak][:, sound].multiply(A[sound][:, weak].T)))
    rows = np.repeat(np.arange(fill.shape[0]), np.diff(fill.indptr))
    fill.data[fill.data < PIVOT_THRESHOLD * fill.sum(axis=1)[rows]] = 0  # such as rounded zeros
    fill.eliminate_zeros()
    match = largest_matching(fill)
    if np.count_nonzero(match < 0) > np.sqrt(len(weak)):  # they end in one dense block
        return None
    return np.where(match < 0, -1, sound[match])


def in_symmetric_order(
    arranged: Arranged, weak: np.ndarray, partner: np.ndarray
) -> tuple[Arranged, dict[str, Any]]:
    """Minimum degree, but with dense nodes last, and each weak node after its partner.

    Returns the matrix and the keywords with which SuperLU eliminates in that order.
    """
    A = arranged.matrix
    n, dense = A.shape[0], dense_nodes(A)
    if not weak.any() and not dense.any():
        return arranged, ON_DIAGONAL
    turn = np.full(n, float(n))
    if not dense.all():
        turn[~dense] = _turns(ones(A)[~dense][:, ~dense] if dense.any() else ones(A))
    turn[weak] = np.maximum(turn[weak], np.where(partner < 0, n, turn[partner]) + 0.5)
    order = np.argsort(turn, kind="stable")
    return arranged.permuted(order, order), ON_DIAGONAL | {"permc_spec": "NATURAL"}


def _turns(pattern: csr_array) -> np.ndarray:
    """When each node is eliminated: by minimum degree, or without the kernels, in a narrow band."""
    graph = symmetrized(pattern)
    if numeric_kernels() is None:
        return inverse_permutation(reverse_cuthill_mckee(graph, symmetric_mode=True))
    return inverse_permutation(minimum_degree(graph))
