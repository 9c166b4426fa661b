"""What the pattern of a square CSR matrix says about how to order it."""

import numpy as np
from scipy.sparse import csr_array

from .._backends.graphs import ones


def is_symmetric(pattern: csr_array) -> bool:
    """Whether it acts on a random vector as its transpose does. Small integers add up exactly."""
    v = np.random.default_rng(0).integers(1, 256, pattern.shape[0]).astype(pattern.dtype)
    return np.array_equal(pattern @ v, pattern.T @ v)


def symmetrized(A: csr_array) -> csr_array:
    """The pattern of A + Aᵀ."""
    pattern = ones(A)
    return pattern if is_symmetric(pattern) else ones(pattern + pattern.T)
