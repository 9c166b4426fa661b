"""What the pattern of a square CSR matrix says about how to order it."""

import numpy as np
from scipy.sparse import csr_array

from .._backends.graphs import ones

#: A hub has this many times the neighbours of the mean node. A mesh has none.
HUB_RATIO = 10


def is_symmetric(pattern: csr_array) -> bool:
    """Whether it acts on a random vector as its transpose does. Small integers add up exactly."""
    v = np.random.default_rng(0).integers(1, 256, pattern.shape[0]).astype(pattern.dtype)
    return np.array_equal(pattern @ v, pattern.T @ v)


def symmetrized(A: csr_array) -> csr_array:
    """The pattern of A + Aᵀ."""
    pattern = ones(A)
    return pattern if is_symmetric(pattern) else ones(pattern + pattern.T)


def hubs(pattern: csr_array) -> np.ndarray:
    """Which nodes are tied to far more others than most are, as a circuit's ground is.

    Only so many count that a dense block of them all has a few entries for each node.
    """
    degrees = np.diff(pattern.indptr)
    is_hub = degrees > HUB_RATIO * pattern.nnz / max(len(degrees), 1)
    most = int(3 * np.sqrt(len(degrees)))
    candidates = np.flatnonzero(is_hub)
    is_hub[candidates[np.argsort(-degrees[candidates])[most:]]] = False
    return is_hub
