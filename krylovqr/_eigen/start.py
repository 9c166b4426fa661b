"""The panel that LOBPCG starts from."""

import math

from .._backends import Tall
from .._operators import Operator
from .pencil import Pencil, times


def panel_shape(columns: int) -> tuple[int, int]:
    """Blocks and their width. They fill SIMD vectors, and are few, so each is worth a product."""
    width = 4 * math.ceil(columns / 4) if columns <= 12 else 8 * math.ceil(columns / 64)
    return math.ceil(columns / width), width


def starting_panel(
    pencil: Pencil, columns: int, T: Operator | None, seed: int, given: Tall | None
) -> Tall:
    """At least so many columns: the ``given`` ones, and then T times random ones."""
    blocks, width = panel_shape(columns)
    X = pencil.panel(blocks, width)
    for j in range(blocks):
        X[j] = pencil.space.random_block(width, pencil.dtype, [seed, columns, j])
    X = X if T is None else times(T, X, pencil.panel(blocks, width))
    if given is not None:
        for block, first in zip(X, range(0, given.shape[1], width), strict=False):
            _blend(pencil, pencil.space.backend.asarray(given[:, first : first + width]), block)
    return X


def _blend(pencil: Pencil, given: Tall, X: Tall) -> None:
    """Put ``given`` in X's first columns. A trace of those stays, to keep them independent."""
    space, count = pencil.space, given.shape[1]
    unit = space.backend.empty(given.shape, given.dtype)
    space.normalize(given, space.norms(given), unit)
    space.normalize(X, space.norms(X), X)
    X[:, :count] = unit + 100 * pencil.eps * X[:, :count]
