"""A matrix that is triangular in some order of its unknowns is its own factor."""

import numpy as np
from scipy.sparse import csr_array, eye_array
from scipy.sparse.csgraph import connected_components

from .._backends.graphs import ones
from .._backends.permutations import inverse_permutation
from .._backends.triangles import Permutation, Triangles
from .._matrix.csr import canonical


def triangular_order(A: csr_array) -> np.ndarray | None:
    """One in which A is lower triangular with a full diagonal, if there is one."""
    n, lengths = A.shape[0], np.diff(A.indptr)
    if n == 0:
        return np.zeros(0, np.int32)
    if lengths.min() != 1 or A.nnz >= 2**31:
        return None
    rows = np.arange(n, dtype=np.int32)
    if np.array_equal(A.indices[A.indptr[1:] - 1], rows):
        return rows
    if np.array_equal(A.indices[A.indptr[:-1]], rows):
        return rows[::-1].copy()
    # A depth-first search finishes each strong component after those that it leads to.
    count, places = connected_components(ones(A), connection="strong")
    if count < n or not np.array_equal(
        np.maximum.reduceat(places[A.indices], A.indptr[:-1]), places
    ):
        return None
    return inverse_permutation(places)


def triangle(A: csr_array, order: np.ndarray) -> Triangles:
    L, P = canonical(A, order), Permutation(order.astype(np.int32), np.ones(len(order)))
    L = csr_array((L.data, L.indices.astype(np.int32), L.indptr.astype(np.int32)), shape=A.shape)
    return Triangles(P, L, csr_array(eye_array(len(order), dtype=A.dtype)), P)
