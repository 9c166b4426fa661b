"""Finds the grid behind a curl-curl matrix whose unknowns lie on the edges of hexahedra.

Two edges are coupled if they border one face, where they either *meet* in a node or lie opposite
each other. The edges that meet an edge fall into two groups, one at each of its ends, and the ends
that meet make up a node.
"""

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.csgraph import breadth_first_order, connected_components

from ..._backends.graphs import ones
from ..._backends.host_sparse import host_sparse, rows_of
from ..._factors.pattern import is_symmetric

#: An edge borders four faces, each with three other edges, of which two meet it.
ROW_LENGTH, MOST_MEETING = 13, 8
#: An entry below this share of √(aᵢᵢ·aⱼⱼ) is no coupling between edges.
NEGLIGIBLE = 1e-10


def significant(A: csr_array) -> csr_array:
    """A without its negligible entries, if any row is too long for a grid."""
    lengths = np.diff(A.indptr)
    if lengths.max(initial=0) <= ROW_LENGTH:
        return A
    root = np.sqrt(abs(A.diagonal()))
    is_kept = abs(A.data) > NEGLIGIBLE * root.repeat(lengths) * root[A.indices]
    return host_sparse().canonical(csr_array((A.data * is_kept, A.indices, A.indptr), A.shape))


def may_be_staggered(A: csr_array) -> bool:
    """Whether the longest rows are those of inner edges."""
    return bool(np.diff(A.indptr).max(initial=0) == ROW_LENGTH)


def meetings(A: csr_array) -> csr_array:
    """The entries of A between edges that meet.

    A face adds w·c·cᵀ to A, so around three of its edges the product of the entries is positive.
    Around three edges at the corner of a cell it is negative, and those are the ones that meet.
    """
    e = rows_of(A)
    signs = np.sign((A.data * A.diagonal().conj()[e]).real) * (e != A.indices)
    S = csr_array((signs, A.indices, A.indptr), A.shape)
    signed, plain = (host_sparse().multiply(T, T).multiply(T) for T in (S, abs(S)))
    return host_sparse().canonical(csr_array(A.multiply(plain - signed > 0)))


def gradient(meeting: csr_array, rest: csr_array) -> csr_array:
    """The map from nodes to edges that the curl annihilates, for A = meeting + rest.

    If A is of another kind, its columns are arbitrary, or there are none.
    """
    if not 0 < np.diff(meeting.indptr).max() <= MOST_MEETING or not is_symmetric(ones(meeting)):
        return csr_array((meeting.shape[0], 0))
    n, e, f = meeting.shape[0], rows_of(meeting), meeting.indices
    ends = 2 * e + _at_far_end(meeting)  # end 2e or 2e + 1 of edge e, for each entry (e, f)
    mirror = csr_array((np.arange(len(f)), f, meeting.indptr), meeting.shape).T.tocsr().data

    # A gradient g has c_e·g_e + c_f·g_f = 0, and c_e / c_f = a_eh / a_hf for the h opposite e.
    opposite = rest - diags_array(rest.diagonal())
    inverted = csr_array((1 / meeting.data, f, meeting.indptr), meeting.shape)
    ratios = -host_sparse().multiply(opposite, inverted)[e, f]
    if abs(ratios.imag).max() < np.sqrt(np.finfo(float).eps) * abs(ratios).max():
        ratios = ratios.real
    lost = (ratios == 0) & (ratios[mirror] != 0)  # h is beyond the boundary
    ratios[lost] = 1 / ratios[mirror[lost]]
    known = ratios != 0
    links = csr_array((ratios[known], (ends[known], ends[mirror][known])), (2 * n, 2 * n))
    count, nodes = connected_components(links, directed=False)

    both = np.arange(2 * n)
    along = csr_array((-np.ones(2 * n), both ^ 1, np.arange(2 * n + 1)))
    return csr_array((_potential(links + along), nodes, np.arange(0, 2 * n + 1, 2)), (n, count))


def _at_far_end(meeting: csr_array) -> np.ndarray:
    """For each entry (e, f), whether f is at the other end of e than the row's first is."""
    n, e = meeting.shape[0], rows_of(meeting)
    slots = np.arange(meeting.nnz) - meeting.indptr[e]
    table = np.full((n + 1, MOST_MEETING), n, meeting.indices.dtype)  # padded with an edge n
    table[e, slots] = meeting.indices
    near = np.zeros(table.shape, bool)
    near[:, 0] = True
    latest = table[:, 0]
    for _ in range(2):  # the four at one end form a ring
        meets = (table[:, :, None] == table[latest][:, None, :]).any(axis=2) & (table < n)
        latest = table[np.arange(n + 1), (meets & ~near).argmax(axis=1)]
        near |= meets
    return ~near[e, slots]


def _potential(ratios: csr_array) -> np.ndarray:
    """g with g[j] = ratios[i, j]·g[i] along a tree that spans one connected part, and else 0."""
    root = int(np.diff(ratios.indptr).argmax())
    order, parents = breadth_first_order(ratios, root)
    g, reached = np.zeros(len(parents), ratios.dtype), order[1:]
    g[root], g[reached] = 1, ratios[parents[reached], reached]
    parents = np.where(parents < 0, root, parents)
    while (parents != root).any():  # each round doubles the length of the products
        g, parents = g * g[parents], parents[parents]
    return g
