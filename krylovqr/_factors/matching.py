"""Gives each row of a CSR matrix a column of its own."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_flow, min_weight_full_bipartite_matching

from .._backends.host_sparse import rows_of


def largest_matching(A: csr_array) -> np.ndarray:
    """The column of each row, or −1, as a flow from a source through rows and columns to a sink.

    SciPy's `maximum_bipartite_matching` takes minutes on a mesh whose rows are shuffled.
    """
    m, n = A.shape
    source, sink = m + n, m + n + 1
    heads = np.concatenate([A.indices + m, np.full(n, sink), np.arange(m)]).astype(np.int32)
    starts = np.concatenate([A.indptr, A.nnz + 1 + np.arange(n), [len(heads)] * 2]).astype(np.int32)
    network = csr_array((np.ones_like(heads), heads, starts), (sink + 1, sink + 1))
    flow = csr_array(maximum_flow(network, source, sink).flow)[:m]
    used, columns = flow.data > 0, np.full(m, -1, A.indices.dtype)
    columns[rows_of(flow)[used]] = flow.indices[used] - m
    return columns


def heaviest_matching(A: csr_array) -> np.ndarray:
    """An order of the columns that maximizes the diagonal's product (Duff and Koster, 2001)."""
    logs, rows = np.log2(abs(A.data).clip(np.finfo(float).tiny)), rows_of(A)
    # Whole numbers, since the search may not end on weights that differ only by rounding.
    weights = 1 + np.round(4 * (logs.max() - logs))
    # SciPy first looks for any matching, and finds one at once if it leads each row.
    order = np.lexsort((A.indices != largest_matching(A)[rows], rows))
    graph = csr_array((weights[order], A.indices[order], A.indptr), A.shape)
    return min_weight_full_bipartite_matching(graph)[1]
