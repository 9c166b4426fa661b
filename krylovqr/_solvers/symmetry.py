"""Probes an operator that hides its entries for symmetry."""

import numpy as np

from .._backends import Tall
from .._backends.threads import serial_blas
from .._operators import Operator
from .._space import Space


def asymmetry(space: Space, A: Operator, U: Tall, V: Tall, scratch: Tall) -> np.ndarray:
    """|uᴴ·A·v − (A·u)ᴴ·v| / (‖u‖·‖A·v‖ + ‖v‖·‖A·u‖) for each column."""
    forms, size = [], np.full(U.shape[1], np.finfo(float).tiny)
    for left, right in ((U, V), (V, U)):
        A.apply(right, scratch)
        forms.append(space.inner(left, scratch, U.shape[1]).ravel())
        size += space.norms(left) * space.norms(scratch)
    return np.abs(forms[0] - forms[1].conj()) / size


def is_hermitian(space: Space, A: Operator, dtype: np.dtype) -> bool:
    """To half the digits, on random vectors, whose inner products are 1/√n of their norms'."""
    with space.reductions.together(), serial_blas, np.errstate(all="ignore"):
        U, V, scratch = space.backend.uniform((3, space.n, 1), dtype, seed=space.row_offset)
        error = asymmetry(space, A, U, V, scratch)[0]
        return bool(error <= np.sqrt(np.finfo(dtype).eps / space.n_global) / 2)
