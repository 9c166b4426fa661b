"""Linear algebra on stacks of small host matrices, ``(groups, rows, columns)``.

A failure is reported for each group as the number of leading columns that are still good.
Real matrices with short rows go to compiled kernels, and the others to LAPACK one by one.
"""

import numpy as np
from scipy.linalg import blas, lapack

from .._backends import Small
from .parallel import host_kernels

#: With longer rows, LAPACK's blocking gains more than its calls cost.
LONGEST_COMPILED_ROW = 96
#: A pivot of a column of norm 1 is raised to this, so that the inverse exists.
LEAST_PIVOT = 1e-30


def _is_compiled(M: Small) -> bool:
    return M.dtype.char == "d" and M.shape[2] <= LONGEST_COMPILED_ROW and host_kernels() is not None


def adjoint(M: Small) -> Small:
    return M.conj().swapaxes(-1, -2)


def diagonal(M: Small) -> np.ndarray:
    """A view that can be written to."""
    entries = M.diagonal(0, 1, 2)
    entries.flags.writeable = M.flags.writeable
    return entries


def diagonal_matrices(entries: np.ndarray, dtype: np.dtype) -> Small:
    M = np.zeros((*entries.shape, entries.shape[1]), dtype)
    diagonal(M)[...] = entries
    return M


def identity(groups: int, size: int, dtype: np.dtype) -> Small:
    M = np.zeros((groups, size * size), dtype)
    M[:, :: size + 1] = 1
    return M.reshape(groups, size, size)


def column_dots(U: Small, V: Small) -> np.ndarray:
    """The diagonal of UᴴV."""
    return np.vecdot(U.mT, V.mT)


def column_norms(M: Small) -> np.ndarray:
    """Safe from overflow and underflow."""
    if _is_compiled(M):
        norms = np.empty(M.shape[::2])
        host_kernels().stack_column_norms(M, norms)
        return norms
    norms = np.sqrt(column_dots(M, M).real)
    if norms.size and 1e-140 < norms.min() and norms.max() < np.inf:
        return norms
    return np.hypot.reduce(np.abs(M), axis=1, initial=0)


def leading(good: np.ndarray) -> np.ndarray:
    """How many entries of each row come before its first False."""
    return np.logical_and.accumulate(good, axis=-1).sum(axis=-1)


def cholesky(G: Small) -> tuple[Small, np.ndarray]:
    """R with RᴴR = G in the good columns, and the identity beyond them; and their number."""
    groups, m, _ = G.shape
    if m == 1:
        good = (G.real > 0) & (G.real < np.inf)
        return np.sqrt(np.where(good, G.real, 1)).astype(G.dtype), good.ravel().astype(int)
    potrf = lapack.zpotrf if G.dtype.kind == "c" else lapack.dpotrf
    R, counts = np.empty_like(G), np.empty(groups, int)
    for g in range(groups):
        R[g], failed_at = potrf(G[g])
        counts[g] = failed_at - 1 if failed_at else m
    return identity_beyond(R, counts)


def identity_beyond(R: Small, counts: np.ndarray) -> tuple[Small, np.ndarray]:
    """Overwrite the columns from ``counts`` on, and from the first that is not finite."""
    m = R.shape[2]
    if not np.isfinite(R).all():
        counts = np.minimum(counts, leading(np.isfinite(R).all(axis=1)))
    for g in (counts < m).nonzero()[0]:
        R[g, :, counts[g] :] = np.eye(m)[:, counts[g] :]
    return R, counts


def triangularized(M: Small, count: int, rows: int) -> Small:
    """The leading ``rows`` of Ωᴴ·M, where Householder's Ω makes ``count`` columns triangular.

    Entries that are not finite count as zero.
    """
    if _is_compiled(M):
        out = np.empty((len(M), min(rows, M.shape[1]), M.shape[2]))
        host_kernels().stack_triangularized(M, count, out)
        return out
    M = np.where(np.isfinite(M), M, 0)
    if rows <= count == M.shape[2]:
        return np.asarray(np.linalg.qr(M, mode="r"))[:, :rows]
    rotation, triangle = np.linalg.qr(M[:, :, :count], mode="complete")
    return np.concatenate([triangle, adjoint(rotation) @ M[:, :, count:]], axis=2)[:, :rows]


def left_divide(R: Small, B: Small) -> Small:
    """R⁻¹·B for an upper triangular R."""
    return _substitute(R, B, from_right=False)


def right_divide(B: Small, R: Small) -> Small:
    """B·R⁻¹ for an upper triangular R."""
    return _substitute(R, B, from_right=True)


def _substitute(R: Small, B: Small, from_right: bool) -> Small:
    if R.shape[1] == 1:
        return B / R
    X = np.empty(B.shape, np.result_type(R, B))
    if _is_compiled(R) and _is_compiled(B):
        host_kernels().stack_substitute(R, B, from_right, X)
        return X
    trsm = blas.ztrsm if X.dtype.kind == "c" else blas.dtrsm
    for g in range(len(B) if B.size else 0):  # transposed, as BLAS reads by columns
        X[g] = trsm(1, R[g].T, B[g].T, side=not from_right, lower=True).T
    return X


def scaled_inverse(R: Small, first: int = 0) -> Small:
    """Columns ``first:`` of the inverse of triangular R, with R's columns scaled to norm 1."""
    groups, m, _ = R.shape
    if _is_compiled(R):
        inverse = np.empty((groups, m, m - first))
        host_kernels().stack_scaled_inverse(R, LEAST_PIVOT, inverse)
        return inverse
    R = R / np.maximum(column_norms(R), 1e-300)[:, None, :]
    pivots = diagonal(R)
    pivots[np.abs(pivots) < LEAST_PIVOT] = LEAST_PIVOT
    return left_divide(R, np.broadcast_to(np.eye(m, m - first, -first), (groups, m, m - first)))


def leading_conditions(inverse: Small) -> np.ndarray:
    """The Frobenius norm of each run of leading columns: about their condition number."""
    return np.sqrt(column_dots(inverse, inverse).real.cumsum(axis=1))


def well_conditioned(R: Small, limit: float) -> np.ndarray:
    """The number of leading columns of triangular R whose scaled inverse is within ``limit``."""
    m = R.shape[2]
    inverse = scaled_inverse(R)
    bounds = leading_conditions(inverse)
    if bounds[:, -1].max() <= limit:
        return np.full(len(R), m)
    counts = leading(bounds <= limit)
    for g in np.flatnonzero((counts < m) & (bounds[:, -1] <= limit * m**0.5)):
        if np.linalg.norm(inverse[g], 2) <= limit:
            counts[g] = m
    return counts


def solve(M: Small, B: Small) -> Small:
    """M⁻¹·B, which is not finite in a group where M is singular."""
    if M.shape[1] == 1:
        return B / M
    gesv = lapack.zgesv if M.dtype.kind == "c" else lapack.dgesv
    X = np.empty_like(B)
    for g in range(len(M)):
        *_, solution, singular = gesv(M[g], B[g])
        X[g] = np.nan if singular else solution
    return X
