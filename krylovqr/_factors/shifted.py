"""Factors for a singular matrix, around which GMRES solves a consistent system."""

from dataclasses import replace

import numpy as np
from scipy.sparse import block_array, csr_array, diags_array, eye_array

from .._backends.graphs import ones
from .._matrix import Matrix
from .._matrix.csr import canonical, scaled
from .._operators import LinearMap
from .complete import whole_matrix
from .embedded import Embedded
from .factors import Factors
from .matching import largest_matching
from .pattern import is_symmetric
from .singular import SingularMatrixError
from .spread import for_all_ranks
from .superlu import Arranged
from .symbolic import reuse_analysis
from .verified import lu, verified

#: One shift δ gives an inverse of norm 1/δ, times at most this for the eigenvectors' angles.
MOST_OBLIQUENESS = 1e3
#: The scales of a matrix whose pattern is singular drift apart with each further sweep.
SINGULAR_SWEEPS = 1


def shifted_lu(A: Matrix) -> LinearMap:
    """`lu` of a matrix near a singular A.

    With a shift δ, A·M is the identity on the range of A but for δ/σ in each singular value σ,
    while M magnifies rounding errors outside that range by 1/δ. So δ lies between the two.
    If A's zero eigenvalue is defective, that is a power of 1/δ, and M is a pseudo-inverse instead.
    """
    eps = float(np.finfo(A.dtype).eps)
    with A.reductions.together():
        whole = whole_matrix(A)
        arranged = Arranged.equilibrated(whole.csr, SINGULAR_SWEEPS)
        inverse = _shifted(whole, arranged, eps ** (2 / 3)) or _pseudo_inverse(arranged, eps**0.5)
        return for_all_ranks(A, inverse)


def _shifted(matrix: Matrix, arranged: Arranged, shift: float) -> Factors | None:
    """Shifts one entry in each row and column, by amounts that differ, so that none cancel."""
    A, n = matrix.csr, matrix.rows
    columns = np.arange(n, dtype=A.indices.dtype)
    if not A.diagonal().all() and not is_symmetric(ones(A)):
        columns[:] = largest_matching(A)
        columns[columns < 0] = np.setdiff1d(np.arange(n), columns)
    signs = np.where(A[:, columns].diagonal().real < 0, -1, 1)
    amounts = shift * signs * np.random.default_rng(0).uniform(1, 2, n)
    E = csr_array((amounts, columns, np.arange(n + 1, dtype=columns.dtype)), shape=A.shape)
    near = Matrix(canonical(A + scaled(E, 1 / arranged.rows.scale, 1 / arranged.columns.scale)))
    reuse_analysis(near, matrix)
    try:
        factors, growth = verified(near, replace(arranged, matrix=arranged.matrix + E))
    except SingularMatrixError:
        return None
    return Factors(factors, complete=True) if growth * shift <= MOST_OBLIQUENESS else None


def _pseudo_inverse(A: Arranged, damping: float) -> Embedded:
    """(AᴴA + δ²)⁻¹·Aᴴ of the equilibrated A, which is a corner of [[δ, A], [Aᴴ, −δ]]⁻¹."""
    S, n = A.matrix, A.matrix.shape[0]
    delta = damping * eye_array(n)
    factors = lu(Matrix(canonical(block_array([[delta, S], [S.T.conj(), -delta]], format="csr"))))
    inward = diags_array(A.rows.scale, shape=(2 * n, n), format="csr")
    outward = diags_array(A.columns.scale, offsets=n, shape=(n, 2 * n), format="csr")
    return Embedded(Matrix(inward), factors, Matrix(outward))
