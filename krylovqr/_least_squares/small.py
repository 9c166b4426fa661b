"""A least-squares problem that is small enough for LAPACK, on the host and in double precision."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import qr_multiply, solve_triangular, svd, svdvals

from .._backends import Tall, on_host
from .._space.small import adjoint


class Equations(NamedTuple):
    """R·X ≈ C."""

    R: np.ndarray
    C: np.ndarray

    @classmethod
    def on_host(cls, A: Tall, B: Tall) -> "Equations":
        dtype = np.promote_types(B.dtype, float)
        return cls(on_host(A).astype(dtype, copy=False), on_host(B).astype(dtype, copy=False))


def joined(parts: list[Equations]) -> Equations:
    """All of them, made triangular by Householder's QR unless they are fewer than the unknowns."""
    R, C = parts[0] if len(parts) == 1 else map(np.vstack, zip(*parts, strict=True))
    if not np.isfinite(R).all():
        raise ValueError("A contains NaN or Inf")
    if len(R) < R.shape[1] or (len(R) == R.shape[1] and not np.tril(R, -1).any()):
        return Equations(R, C)
    product, R = qr_multiply(R, adjoint(C), mode="right")  # CᴴQ
    return Equations(R, adjoint(product))


class LeastNorm:
    """``X`` solves equations that `joined` has returned, with R's rank cut at ``rcond``."""

    def __init__(self, equations: Equations, damp: float, rcond: float) -> None:
        R, C = equations
        n, self.triangle, is_used = R.shape[1], None, np.count_nonzero(R, axis=0) > 0
        if len(R) == n and (sigma := svdvals(R))[-1] > rcond * sigma[0]:
            # Substitution is cheaper than singular vectors, and blind to the columns' scales.
            if damp:
                R, C = joined([equations, Equations(damp * np.eye(n), np.zeros_like(C))])
            self.triangle, self.X = R, solve_triangular(R, C)
            return
        V, sigma, UH = svd(adjoint(R), full_matrices=False)
        rank = np.count_nonzero(sigma > rcond * sigma[0])
        self.V, sigma = V[:, :rank] * is_used[:, None], sigma[:rank, None]
        self.lengths = np.hypot(sigma, damp)
        self.X = self.V @ (sigma / self.lengths * (UH[:rank] @ C) / self.lengths)

    def normal_solution(self, G: np.ndarray) -> np.ndarray:
        """(RᴴR + damp²·I)⁻¹·G, within the rank."""
        if self.triangle is None:
            return self.V @ (adjoint(self.V) @ G / self.lengths / self.lengths)
        return solve_triangular(self.triangle, solve_triangular(self.triangle, G, trans="C"))
