"""What a factorization would cost, for an install that lacks the kernels to order A."""

import numpy as np
from scipy.sparse import csr_array, eye_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .._backends.permutations import inverse_permutation
from .pattern import symmetrized


def estimated_fill(A: csr_array) -> tuple[float, float]:
    """The entries of L and U and their flops, to within a small factor on a mesh.

    The envelope of a breadth-first order bounds both. Its widest column, of w rows, is also a
    separator, and dissecting a grid from there takes O(w² + n·log w) entries and O(w³) flops
    (George, 1973).
    """
    n = A.shape[0]
    graph = csr_array(symmetrized(A) + eye_array(n))
    places = inverse_permutation(reverse_cuthill_mckee(graph, symmetric_mode=True))
    firsts = np.minimum.reduceat(places[graph.indices], graph.indptr[:-1])
    heights = np.bincount(firsts, minlength=n).cumsum() - np.arange(n, dtype=float)
    w = heights.max()
    entries = min(heights.sum(), 5 * w**2 + 3 * n * np.log2(1 + w))
    return max(2 * entries, A.nnz), 2 * min(heights @ heights, 10 * w * (w**2 + n))
