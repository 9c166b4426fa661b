"""For a pencil so small that LOBPCG's basis would fill its space: LAPACK, on the host."""

import numpy as np
from scipy.linalg import eigh

from .._backends.arrays import widened
from .._operators import Operator
from .._space.small import adjoint
from .pencil import IndefiniteMass, Pencil, RitzPairs

#: The diagonal is graded, as by penalties, if it exceeds its usual size by this factor.
GRADED = 1e6


def lowest_of_whole_space(pencil: Pencil, k: int) -> RitzPairs:
    space = pencil.space
    H = _entries(pencil, pencil.A)
    G = np.eye(len(H)) if pencil.M is None else _entries(pencil, pencil.M)
    if not _is_definite(G):
        raise IndefiniteMass
    values, U = eigh(H, G)
    sizes = np.sort(abs(H.diagonal() / G.diagonal()))
    if sizes[-1] > GRADED * sizes[k - 1] > 0:
        # Errors of eps·‖H‖ would swamp the lowest values, which are the largest of an inverse.
        shift = -sizes[k - 1]
        while not _is_definite(H - shift / 2 * G):
            shift *= 4
        inverses, U = (part[..., ::-1][..., :k] for part in eigh(G, H - shift * G))
        values, U = shift + 1 / inverses, U / np.sqrt(inverses)
    values, U = values[:k], U[:, :k]
    vectors = space.backend.asarray(U[space.row_offset :][: space.n], pencil.dtype)
    return RitzPairs(values, vectors, np.linalg.norm(H @ U - G @ U * values, axis=0), 0, True)


def _entries(pencil: Pencil, operator: Operator) -> np.ndarray:
    """The whole matrix, on every process."""
    space, backend = pencil.space, pencil.space.backend
    identity = backend.asarray(np.eye(space.n, space.n_global, space.row_offset), pencil.dtype)
    rows = backend.empty(identity.shape, pencil.dtype)
    operator.apply(identity, rows)
    whole = widened(np.vstack(space.reductions.gather(backend.to_host(rows))))
    if not np.isfinite(whole).all():
        raise ValueError("a product with A or mass contains NaN or Inf")
    return whole / 2 + adjoint(whole) / 2


def _is_definite(G: np.ndarray) -> bool:
    try:
        np.linalg.cholesky(G)
    except np.linalg.LinAlgError:
        return False
    return True
