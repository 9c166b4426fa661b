"""Deflated restarts: harmonic Ritz vectors carry over, as in GMRES-DR (Morgan, 2002 and 2005)."""

import contextlib
from dataclasses import dataclass

import numpy as np

from ..._backends import Small
from ..._space.small import adjoint, column_norms, solve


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
    scale = np.abs(H).max(axis=(1, 2), keepdims=True)
    H, count = H / scale, slabs * b
    G = np.zeros((groups, m, count), H.dtype)
    with contextlib.suppress(np.linalg.LinAlgError):
        pencil = H[:, :m] + solve(adjoint(H[:, :m]), adjoint(H[:, m:])) @ H[:, m:]
        usable = usable & np.isfinite(pencil).all(axis=(1, 2))
        G[usable] = _smallest_eigenvectors(pencil[usable], count)

    # Fit H·G = [G; 0]·square + r·along_residual.
    r = np.nan_to_num(residual / np.maximum(column_norms(residual), 1e-300)[:, None, :])
    both = np.concatenate([H @ G, r], axis=2)
    inside = adjoint(G) @ both[:, :m]
    both[:, :m] -= G @ inside
    along_residual = np.linalg.pinv(both[:, :, count:], rtol=1e-12) @ both[:, :, :count]
    square = inside[:, :, :count] - inside[:, :, count:] @ along_residual
    misfit = np.abs(both[:, :, :count] - both[:, :, count:] @ along_residual).max(axis=(1, 2))

    kept = Kept(slabs, G, square * scale, along_residual * scale, dead=column_norms(G) == 0)
    kept.drop(np.flatnonzero(~(misfit < 1e-9)))
    return kept


def _smallest_eigenvectors(M: Small, count: int) -> Small:
    """An orthonormal basis, real if M is: its last column is zero if it would split a pair."""
    values, vectors = np.linalg.eig(M)
    order = np.argsort(np.abs(values), axis=1, kind="stable")[:, None, :count]
    values = np.take_along_axis(values[:, None, :], order, axis=2)
    vectors = np.take_along_axis(vectors, order, axis=2)
    if M.dtype.kind == "c":
        return np.linalg.qr(vectors).Q
    basis = np.linalg.qr(np.where(values.imag < 0, vectors.imag, vectors.real)).Q
    basis[:, :, -1] *= np.sign(values.imag).sum(axis=2) == 0
    return basis
