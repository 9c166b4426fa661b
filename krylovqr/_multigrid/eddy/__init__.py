"""A cycle for A = curl-curl + mass on a staggered grid, which serves `krylovqr.solve`.

The curl annihilates gradients, on which only the mass acts, and no smoother of A sees them. So the
cycle corrects them by multigrid on the nodes, as Hiptmair (1998) did. Every other field splits into
three smooth components (Hiptmair and Xu, 2007), so multigrid on each component is its smoother.
"""

import numpy as np
from scipy.sparse import csr_array

from ..._backends.graphs import ones
from ..._matrix import Matrix
from ..._matrix.csr import canonical
from .. import amg
from ..cycle import Cycle, Level
from .staggered import ROW_LENGTH, gradient, may_be_staggered, meetings, significant

__all__ = ["LEAST_COUPLING", "ROW_LENGTH", "curl_cycle", "may_apply"]

#: A curl-free field aside, A acts on a wave as this many times its uncoupled components do.
COUPLING = 1.5
#: A grid has a node for every three edges. Thin ones lose some to their boundary.
MOST_EDGES_PER_NODE = 8
#: Units of roundoff below which a sum of A's entries is taken to be zero.
NOISE = 100
#: Four of the twelve couplings of an edge are positive, and sum to about its diagonal entry.
LEAST_COUPLING = 0.25


def may_apply(A: csr_array) -> bool:
    return may_be_staggered(significant(A))


def curl_cycle(matrix: Matrix) -> Cycle:
    """For a symmetric A, real or complex, as eddy currents on a tensor mesh give, and GMRES.

    Raises `numpy.linalg.LinAlgError` if A is of another kind, or is spread over ranks.
    """
    with matrix.reductions.together(), np.errstate(all="ignore"):
        A = significant(matrix.csr)
        if matrix.reductions.size > 1 or not may_be_staggered(A):
            raise _not_staggered()
        matrix.inverse_diagonal("amg")  # refuses zeros
        meeting = meetings(A)
        components = A - meeting
        G, nodal = _nodal_problem(A, gradient(meeting, components), np.finfo(matrix.dtype).eps)
        smoother = amg(Matrix(canonical(COUPLING * components), matrix.dtype))
        if not G.shape[1]:  # no mass, so the gradients are free
            return smoother
        coarse = amg(Matrix(canonical(nodal), matrix.dtype))
        level = Level(Matrix(A), smoother, Matrix(G), Matrix(G.T.tocsr()), coarse, 1)
    # Single precision would lose the mass beside the curls.
    return Cycle(level, None, 8 * A.nnz / A.shape[0], True, False)


def _nodal_problem(A: csr_array, G: csr_array, eps: float) -> tuple[csr_array, csr_array]:
    """The columns of G that are curl-free and have a mass, and Gᵀ·A·G for them."""
    image, scale = A @ G, abs(G).T @ abs(A.diagonal())
    mass = image.multiply(ones(G))  # the mass is diagonal, so all else is a curl
    is_node = abs(image - mass).sum(axis=0) < np.sqrt(eps) * scale
    is_node &= ones(G).sum(axis=0) > 1
    if MOST_EDGES_PER_NODE * is_node.sum() < A.shape[0]:
        raise _not_staggered()
    is_node &= abs(mass).sum(axis=0) > NOISE * eps * scale
    G = G[:, is_node]
    nodal = G.T @ mass[:, is_node]
    return G, csr_array((nodal + nodal.T) / 2)


def _not_staggered() -> np.linalg.LinAlgError:
    return np.linalg.LinAlgError("A is no curl-curl matrix of a staggered grid on one process")
