"""Dense least squares by a QR factorization of one band of rows after another.

With A = Q·R in a band, its rows [A, B] can give way to the far fewer [R, QᴴB], and X stays the
same. Q is not formed, and only one band is copied at a time. What is left of all bands and
processes is small, and has A's singular values. One step of refinement follows, by the seminormal
equations (Björck, 1987), without which the error can be a hundred times Householder's.
"""

from collections.abc import Callable

import numpy as np

from .._backends import Backend, Tall
from .._backends.arrays import widened
from .._orth.panel import Panel
from .._orth.protocol import OrthogonalizationError, QrMethod
from .._space import Space
from .._space.reductions import Reductions
from .._space.small import adjoint, right_divide
from .small import Equations, LeastNorm, joined

#: A band holds about so many bytes: on the host it stays in cache, and on a GPU it is worth a wait.
BAND_BYTES, DEVICE_BAND_BYTES = 8 << 20, 256 << 20
#: But it has at least so many rows for each column, so that its sketch is a small part of it.
ROWS_PER_COLUMN = 128
#: A CountSketch has so many rows for each column. Up to `NARROW` columns its cost does not matter.
SKETCH_ROWS_PER_COLUMN = 16
NARROW = 100
#: Under a band go rows of so many roundoffs of each column's norm. They change it no more than
#: rounding does, but give it full rank, so that collinear columns do not break its QR down.
RIDGE = 4


def default_rcond(dtype: np.dtype) -> float:
    """Above the noise in R's singular values, which does not grow with the number of rows."""
    return float(np.finfo(dtype).eps) ** (5 / 6)


def dense_least_squares(
    space: Space,
    A: Tall,
    B: Tall,
    orth: QrMethod,
    damp: float,
    rcond: float,
    watch: Callable[[float], None],
) -> Tall:
    """X, on the host or the device. A has this process's rows in any layout, and B is a block.

    ``watch`` is given the share of the rows that is done.
    """
    backend, (m, n) = space.backend, A.shape
    if _is_tall(n, m) and space.reductions.size == 1:
        return _of_wide(backend, A, B, orth, damp, rcond)
    given, B = B, backend.empty(B.shape, B.dtype)
    scales = space.normalize(given, space.norms(given), B)  # so that AᴴB is in range
    band_bytes = DEVICE_BAND_BYTES if backend.is_asynchronous else BAND_BYTES
    count = max(min(m * n * B.itemsize // band_bytes, m // (ROWS_PER_COLUMN * n)), 1)
    height = max(-(-m // count), 1)
    bands = [(A[top : top + height], B[top : top + height]) for top in range(0, m, height)]

    if not _is_tall(m, n):
        parts = [Equations.on_host(A, B)]
    else:
        parts, work = [], backend.empty((2, height + n, n), B.dtype)
        for band in bands:
            parts.append(_factored(backend, *band, orth, work))
            watch(len(parts) / len(bands))
    solver = LeastNorm(joined(space.reductions.gather(joined(parts))), damp, rcond)

    rounded = backend.asarray(solver.X, B.dtype)
    X, gradient = widened(backend.to_host(rounded)), np.zeros_like(solver.X)
    for rows, sides in bands:
        rows = backend.asarray(rows, B.dtype)
        # κ² magnifies the errors of Aᴴr, so it takes our kernel, whose sums err less than BLAS's.
        gradient += backend.inner(rows, backend.asarray(sides - rows @ rounded), 1)[0]
    return (X + solver.normal_solution(space.reductions.sum(gradient) - damp * X * damp)) * scales


def _is_tall(m: int, n: int) -> bool:
    """Otherwise R is hardly smaller than A, or the sketch costs more than LAPACK's QR of it all."""
    return m >= n * (2 if n <= NARROW else SKETCH_ROWS_PER_COLUMN)


def _factored(backend: Backend, A: Tall, B: Tall, orth: QrMethod, work: Tall) -> Equations:
    """R and QᴴB for one band. ``work`` is two blocks with at least n rows to spare."""
    (m, n), V = A.shape, work[0]
    space = Space.over(backend, Reductions(), [len(V)])
    backend.copy(backend.asarray(A, V.dtype), V[:m])
    V[m:] = 0
    norms = _finite(space.norms(V))
    V[-n:] = backend.asarray(np.diag(RIDGE * np.finfo(V.dtype).eps * norms), V.dtype)
    # Refinement makes up for a Q that is orthonormal only to half the digits, which costs less.
    panel = Panel(space, V, 1, work[1], dead=norms[None] == 0)
    orth._factor(panel)
    if not panel.succeeded:
        panel = _complete(space, V, work[1], orth, norms)
    C = widened(backend.to_host(adjoint(B) @ panel.source[0, :m]))[None]
    for R in panel.pending:  # Q = source·R₀⁻¹·R₁⁻¹⋯
        C = right_divide(C, R)
    return Equations(np.triu(panel.R[0]), adjoint(C[0]))


def _of_wide(backend: Backend, A: Tall, B: Tall, orth: QrMethod, damp: float, rcond: float) -> Tall:
    """With Aᴴ = Q·R, the least X is Q·Y for the least Y that solves Rᴴ·Y ≈ B."""
    (m, n), space = A.shape, Space.over(backend, Reductions(), [A.shape[1]])
    V, X = backend.empty((n, m), B.dtype), backend.empty((n, B.shape[1]), B.dtype)
    V[...] = backend.xp.asarray(A).T.conj()
    panel = _complete(space, V, None, orth, _finite(space.norms(V)))
    panel.form()
    Y = LeastNorm(joined([Equations.on_host(adjoint(np.triu(panel.R[0])), B)]), damp, rcond).X
    backend.combine(V, Y[None], X)
    return X


def _complete(space: Space, V: Tall, out: Tall | None, orth: QrMethod, norms: np.ndarray) -> Panel:
    panel = Panel(space, V, 1, out, complete=True, dead=norms[None] == 0)
    orth._factor(panel)
    if not panel.succeeded:
        raise OrthogonalizationError(
            f"A is too ill-conditioned for {orth._name} in {V.dtype}, or rank deficient: "
            "use orth='rand_cholqr' or 'hhqr'"
        )
    return panel


def _finite(norms: np.ndarray) -> np.ndarray:
    if not np.isfinite(norms).all():
        raise ValueError("A contains NaN or Inf")
    return norms
