"""The graph of a sparse matrix on the host."""

import numpy as np
from scipy.sparse import csr_array


def ones(A: csr_array) -> csr_array:
    """The pattern of A, sharing its indices."""
    return csr_array((np.ones(A.nnz, np.float32), A.indices[: A.nnz], A.indptr), shape=A.shape)
