"""Deflated restarts: harmonic Ritz vectors carry over, as in GMRES-DR (Morgan, 2002 and 2005)."""

from dataclasses import dataclass

import numpy as np

from .._backends import Small
from .._small import adjoint, column_norms


@dataclass
class Kept:
    """Vectors Y = Q[:-1]·G with A·Y = Y·square + r·along_residual, for the next residual block r
    with columns scaled to norm 1."""

    slabs: int
    G: Small
    square: Small
    along_residual: Small
    dead: np.ndarray

    def drop(self, groups: np.ndarray) -> None:
        self.G[groups] = self.square[groups] = self.along_residual[groups] = 0
        self.dead[groups] = True

    def of_groups(self, groups: np.ndarray) -> "Kept":
        parts = (self.G, self.square, self.along_residual, self.dead)
        return Kept(self.slabs, *(part[groups] for part in parts))


def harmonic_space(H: Small, residual: Small, usable: np.ndarray, slabs: int) -> Kept:
    """The harmonic Ritz vectors of the values nearest zero, in each ``usable`` group.

    ``residual`` is g − H·y. It spans the null space of Hᴴ, which is what closes the relation.
    """
    (groups, _, m), b = H.shape, residual.shape[2]
    count = slabs * b
    G, dead = np.zeros((groups, m, count), H.dtype), np.ones((groups, count), bool)
    coefficients = np.zeros((groups, count + b, count), H.dtype)
    directions = residual / np.maximum(column_norms(residual), 1e-300)[:, None, :]
    for g in np.flatnonzero(usable):
        scale = np.abs(H[g]).max()
        try:
            vectors = _smallest_harmonic_vectors(H[g] / scale, count)
            span = np.hstack([np.pad(vectors, [(0, b), (0, 0)]), directions[g]])
            images = H[g] / scale @ vectors
            solution = np.linalg.lstsq(span, images, rcond=1e-12)[0]
        except np.linalg.LinAlgError:
            continue
        found = vectors.shape[1]
        if found and np.abs(span @ solution - images).max() < 1e-9:
            G[g, :, :found], dead[g, :found] = vectors, False
            coefficients[g, :found, :found] = solution[:found] * scale
            coefficients[g, count:, :found] = solution[found:] * scale
    return Kept(slabs, G, coefficients[:, :count], coefficients[:, count:], dead)


def _smallest_harmonic_vectors(H: np.ndarray, count: int) -> np.ndarray:
    """An orthonormal basis, real if H is: one short if the last would split a conjugate pair."""
    m = H.shape[1]
    square, tail = H[:m], H[m:]
    values, vectors = np.linalg.eig(square + np.linalg.solve(adjoint(square), adjoint(tail)) @ tail)
    order = np.argsort(np.abs(values), kind="stable")[:count]
    values, vectors = values[order], vectors[:, order]
    if H.dtype.kind != "c":
        vectors = np.where(values.imag < 0, vectors.imag, vectors.real)
        if np.sign(values.imag).sum():
            vectors = vectors[:, :-1]
    return np.linalg.qr(vectors)[0]
