"""Estimates the eigenvalues of D⁻¹A, where D is the diagonal of A."""

from collections.abc import Iterator

import numpy as np

from .._backends import Tall
from .._backends.sparse import algebra_on
from .._matrix import Matrix
from .._operators import Operator
from .._space.reductions import Reductions

#: The largest Ritz value falls short of the largest eigenvalue; this factor makes up for it.
MARGIN = 1.1


def hessenbergs(
    A: Operator, weights: np.ndarray, dtype: np.dtype, steps: int, reductions: Reductions
) -> Iterator[np.ndarray]:
    """Arnoldi's matrix after each step. Its eigenvalues are Ritz values of diag(weights)·A."""
    backend = A.backend
    root = np.sqrt(abs(weights))  # a similar matrix, Hermitian if A is and the weights are positive
    left, right = (
        Matrix.from_diagonal(side).bind(backend, dtype, reductions)
        for side in (weights / root, root)
    )
    balanced = left.after(A.after(right))

    def inner(U: Tall, w: Tall) -> np.ndarray:
        return reductions.sum(backend.inner(U, w, 1))

    V = backend.empty((steps + 1, len(weights), 1), dtype)
    offset = sum(reductions.gather(len(weights))[: reductions.rank])
    V[0] = backend.asarray(algebra_on(backend).noise(len(weights), offset)[:, None], dtype)
    H = np.zeros((steps + 1, steps), np.promote_types(dtype, float))
    length = np.sqrt(inner(V[0], V[0]).item().real)
    for j in range(steps):
        if length <= 100 * np.finfo(dtype).eps * abs(H).max():  # an invariant subspace
            return
        backend.add(V[j], [(1 / length, V[j])])
        balanced.apply(V[j], V[j + 1])
        for _ in range(2):
            h = inner(V[: j + 1], V[j + 1])
            backend.combine(V[: j + 1], -h, V[j + 1], add=V[j + 1])
            H[: j + 1, j] += h.ravel()
        H[j + 1, j] = length = np.sqrt(inner(V[j + 1], V[j + 1]).item().real)
        if not np.isfinite(H).all():
            raise ValueError("a product with A gave NaN or Inf, or overflowed: check its scale")
        yield H[: j + 1, : j + 1]
