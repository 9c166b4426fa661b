"""Small matrices for dense kernels that are real, on the CPU and the GPU alike.

A complex block is a real one with columns (re, im, re, im, …), on which x + iy acts from the right
as [[x, y], [−y, x]].
"""

import numpy as np

from .arrays import Small


def to_real(C: Small, dtype: np.dtype) -> Small:
    """The real matrices that act on the real columns of a ``dtype`` block as C does on its own."""
    if dtype.kind != "c":
        return np.ascontiguousarray(C, np.float64)
    *batch, rows, columns = C.shape
    pairs = np.empty((*batch, rows, 2, columns), np.complex128)
    pairs[..., 0, :] = C
    pairs.real[..., 1, :], pairs.imag[..., 1, :] = -C.imag, C.real
    return pairs.view(np.float64).reshape(*batch, 2 * rows, 2 * columns)


def from_real(G: Small, dtype: np.dtype) -> Small:
    """UᴴV, from the inner products of the real columns of two ``dtype`` panels."""
    if dtype.kind != "c":
        return G
    out = np.empty(G[:, ::2, ::2].shape, complex)
    with np.errstate(over="ignore", invalid="ignore"):
        out.real = G[:, 0::2, 0::2] + G[:, 1::2, 1::2]
        out.imag = G[:, 0::2, 1::2] - G[:, 1::2, 0::2]
    return out
