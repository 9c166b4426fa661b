"""Permutations, as arrays that list what comes first, second, and so on."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components


def inverse_permutation(order: np.ndarray) -> np.ndarray:
    places = np.empty_like(order)
    places[order] = np.arange(len(order), dtype=order.dtype)
    return places


def parity(order: np.ndarray) -> int:
    """The determinant of a permutation, in which each cycle of length m makes m − 1 swaps."""
    n = len(order)
    matrix = csr_array((np.ones(n), order, np.arange(n + 1, dtype=order.dtype)), shape=(n, n))
    return -1 if (n - connected_components(matrix, directed=False)[0]) % 2 else 1
