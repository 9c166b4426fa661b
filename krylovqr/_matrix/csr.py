"""CSR matrices on the host, made from one another without a change to the original.

SciPy's ``astype`` and ``abs`` sort their argument in place, so values are converted by hand.
"""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from .._backends.host_sparse import host_sparse


def with_values(A: Any, values: np.ndarray) -> csr_array:
    """They share the indices."""
    return csr_array((values, A.indices, A.indptr), shape=A.shape)


def with_dtype(A: csr_array, dtype: Any) -> csr_array:
    return A if A.dtype == dtype else with_values(A, A.data.astype(dtype))


def in_double(A: csr_array) -> csr_array:
    return with_dtype(A, np.promote_types(A.dtype, float))


def canonical(A: csr_array, order: np.ndarray | None = None) -> csr_array:
    """A sorted copy without duplicates or zeros; of A[order][:, order], given an order."""
    return with_dtype(host_sparse().canonical(in_double(A), order), A.dtype)


def scaled(
    A: csr_array, rows: np.ndarray | None = None, columns: np.ndarray | None = None
) -> csr_array:
    """diag(rows)·A·diag(columns), as a copy."""
    values = A.data if rows is None else A.data * np.repeat(rows, np.diff(A.indptr))
    values = values.copy() if columns is None else values * columns[A.indices]
    return csr_array((values, A.indices.copy(), A.indptr.copy()), shape=A.shape)
