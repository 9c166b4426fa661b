"""Extends an orthonormal basis by a panel, whatever the orthogonalizer makes of it."""

from dataclasses import dataclass

import numpy as np

from .._backends import Small, Tall
from .._space import Space
from .._space.small import adjoint, cholesky, diagonal, identity, leading, right_divide
from .panel import Panel
from .protocol import QrMethod

#: A sound column has (its norm after the second projection) > SURVIVING · (its norm before).
SURVIVING = 0.5
#: What is left of a column v is noise if its norm is under ROUNDOFFS·eps·‖v‖.
ROUNDOFFS = 4


@dataclass
class Extension:
    """The blocks that were factored equal Q·R, where Q is the whole basis. They may be fewer than
    were asked for."""

    R: Small
    dead: np.ndarray  # which of their columns of Q are zero
    lazy: Panel | None = None  # holds Q, if that has not been written over K


def factor_whole(
    orth: QrMethod, space: Space, K: Tall, groups: int, dead: np.ndarray, least: int
) -> Extension:
    """One QR of all of K, or of as many blocks as it can manage, but at ``least`` so many."""
    panel = Panel(space, K, groups, dead=dead)
    orth._factor_basis(panel)
    blocks = panel.valid.min() // panel.b
    if not panel.succeeded:
        space.count_fallback()
    panel.truncate(max(blocks, least))
    if blocks >= least:
        return Extension(panel.R, panel.dead, panel)
    panel.rewind()
    R = column_by_column(space, K[:least], 0, groups)
    return Extension(R @ panel.R, diagonal(R) == 0)


def bcgs2(
    orth: QrMethod, space: Space, K: Tall, first: int, groups: int, dead: np.ndarray
) -> Extension:
    """Block Gram-Schmidt twice, of K[first:] against K[:first]; at least one block comes out."""
    Q, V = K[:first], K[first:]
    C = space.inner(Q, V, groups)
    space.backend.combine(Q, -C, V, add=V)  # V ← V − Q·C
    panel = Panel(space, V, groups, dead=dead)
    orth._factor_basis(panel)  # V = Q₁·R₁
    blocks = panel.valid.min() // panel.b
    panel.truncate(max(blocks, 1))
    if not blocks:
        panel.rewind()
    panel.form()

    R = _reproject(space, K[: first + blocks], first, panel) if blocks else None  # Q₁ = [Q Q₂]·R
    if R is None or R.shape[2] < C.shape[2]:
        space.count_fallback()
    if R is None:
        R = column_by_column(space, K[: first + 1], first, groups)
    known, m = C.shape[1], R.shape[2]
    dead = (diagonal(R[:, known:]) == 0) | panel.dead[:, :m]
    R = R @ panel.R[:, :m, :m]
    R[:, :known] += C[:, :, :m]
    return Extension(R, dead)


def _reproject(space: Space, K: Tall, first: int, panel: Panel) -> Small | None:
    """The second pass in one reduction: by Pythagoras, what is left has Gram matrix G − CᴴC."""
    known = first * panel.b
    products = space.inner(K, K[first:], panel.groups)
    C, G = products[:, :known], products[:, known:]
    diagonal(G)[panel.dead] = 1
    R, counts = cholesky(G - adjoint(C) @ C)
    blocks = np.minimum(counts, leading(diagonal(R).real > SURVIVING)).min() // panel.b
    if not blocks:
        return None
    m = blocks * panel.b
    C, R = C[:, :, :m], R[:, :m, :m]
    change = right_divide(np.concatenate([-C, identity(len(R), m, R.dtype)], axis=1), R)
    space.backend.combine(K[: first + blocks], change, K[first : first + blocks])
    return np.concatenate([C, R], axis=1)


def column_by_column(space: Space, K: Tall, first: int, groups: int) -> Small:
    """The last resort: orthonormalize K[first:], and set each dependent column to zero.

    Returns the R with K[first:] = Q·R. By Kahan and Parlett's "twice is enough", a column that
    the second projection still shortens much lies in the span of those before it.
    """
    b, eps = K.shape[-1] // groups, np.finfo(K.dtype).eps
    dtype = np.promote_types(K.dtype, np.float64)
    R = np.zeros((groups, len(K) * b, (len(K) - first) * b), dtype)
    for column in range(first * b, len(K) * b):
        block, c = divmod(column, b)
        basis, r, lengths = K[: block + 1], R[:, :, column - first * b], []
        for projection in range(3):
            h = space.inner(basis, K[block], groups)[:, :, c]
            if not np.isfinite(h[:, : column + 1]).all():
                raise FloatingPointError("the basis contains NaN or Inf")
            lengths.append(np.sqrt(h[:, column].real))
            change = np.zeros((groups, (block + 1) * b, b), dtype)
            change[:, -b:] = np.eye(b)
            if projection < 2:
                change[:, :column, c] = -h[:, :column]
                r[:, :column] += h[:, :column]
            else:
                noise = ROUNDOFFS * eps * lengths[0]
                alive = lengths[2] > np.maximum(SURVIVING * lengths[1], noise)
                change[:, column, c] = np.where(alive, 1 / lengths[2], 0)
                r[:, column] = np.where(alive, lengths[2], 0)
            space.backend.combine(basis, change, K[block])
    return R
