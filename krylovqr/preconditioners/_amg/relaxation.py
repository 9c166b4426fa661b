"""The approximate inverses of a multigrid level, each stored as one sparse matrix."""

import numpy as np
from scipy.sparse import csr_array

from ..._backends import host_backend
from ..._operators import SparseOperator
from ..._space.reductions import Reductions
from .._chebyshev import Ellipse
from .._spectrum import MARGIN, hessenbergs

SMOOTHED_RANGE = 0.18  # a smoother damps the eigenvalues of D⁻¹A above this share of the largest
ARNOLDI_STEPS = 15


def smoother(A: csr_array, hermitian: bool, noise: np.ndarray) -> csr_array:
    """G = ω·(2W − W·A·W): two steps of relaxation with a diagonal W, in the pattern of A.

    For a definite A they are Chebyshev's steps, and G is definite too. Otherwise W minimizes the
    Frobenius norm of I − W·A, which damps the rows that lack diagonal dominance. Rows whose
    diagonal is no larger than its rounding ``noise`` are left alone.
    """
    diagonal = A.diagonal()
    rows = np.repeat(np.arange(A.shape[0], dtype=A.indices.dtype), np.diff(A.indptr))
    usable = abs(diagonal) > noise
    w = np.divide(1, diagonal, out=np.zeros_like(diagonal), where=usable)
    WA = w[rows] * A.data
    if hermitian and len(np.unique(np.sign(diagonal.real[usable]))) == 1:
        upper = _spectral_bound(A, w.real, np.bincount(rows, abs(WA)).max())
        ellipse = Ellipse.flat(SMOOTHED_RANGE * upper, upper)
        damping, (omega,) = np.full(len(w), 1 / ellipse.centre), ellipse.weights(1)
    else:
        damping, omega = 1 / np.maximum(np.bincount(rows, abs(WA) ** 2, len(w)), 1), 1
    WA *= -damping[rows]
    WA[rows == A.indices] += 2
    WA *= (omega * damping * w)[A.indices]  # ω·(2I − W·A)·W
    return csr_array((WA, A.indices, A.indptr), shape=A.shape)


def _spectral_bound(A: csr_array, w: np.ndarray, gershgorin: float) -> float:
    """Gershgorin's bound on the eigenvalues of diag(w)·A, unless Arnoldi shows it to be loose."""
    operator = SparseOperator(host_backend(), A, A.dtype)
    for H in hessenbergs(operator, w, A.dtype, ARNOLDI_STEPS, Reductions()):
        estimate = MARGIN * abs(np.linalg.eigvals(H)).max()
        if MARGIN * estimate >= gershgorin:
            return gershgorin
    return estimate


def inverse(A: csr_array, hermitian: bool, scale: np.ndarray, tolerance: float) -> csr_array:
    """A⁻¹, except that directions in which A is singular pass through as if it were diag(scale).

    A pseudo-inverse would remove them, and a solver could never correct an error there.
    """
    root = 1 / np.sqrt(np.where(scale > 0, scale, 1))
    balanced = root[:, None] * A.toarray() * root
    if hermitian:
        values, V = np.linalg.eigh((balanced + balanced.conj().T) / 2)
        U, Vh = V, V.conj().T
    else:
        U, values, Vh = np.linalg.svd(balanced)
    singular = abs(values) <= tolerance * abs(values).max(initial=1)
    values[singular] = np.copysign(1, values[~singular].sum())
    return csr_array(root[:, None] * ((Vh.conj().T / values) @ U.conj().T) * root)
