"""LSMR (Fong and Saunders, 2011) on all columns together, in the paper's notation.

Each column has a Golub-Kahan process of its own, so each scalar here is an array over the columns.
They share the passes over A and Aᴴ, which is where the time goes.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._backends import Tall
from .._operators import Operator
from .._space import Space


@dataclass(frozen=True)
class Problem:
    """Minimize ‖B − A·X‖² + damp²·‖X‖², where B lies in ``rows`` and X in ``unknowns``."""

    rows: Space
    unknowns: Space
    A: Operator
    AH: Operator
    damp: float


def lsmr(problem: Problem, B: Tall, X: Tall, live: np.ndarray) -> Iterator[np.ndarray]:
    """Fills X, which is zero. Yields estimates of ‖Aᴴr − damp²·x‖: at first, and after each step.

    The caller freezes a column of X by clearing its entry in ``live``.
    """
    rows, unknowns, backend = problem.rows, problem.unknowns, problem.rows.backend
    U, next_U = backend.empty((2, *B.shape), B.dtype)
    V, next_V, H, H_bar = backend.zeros((4, *X.shape), X.dtype)

    backend.copy(B, U)
    beta = _normalize(rows, U)  # β·u = b
    problem.AH.apply(U, V)
    alpha = _normalize(unknowns, V)  # α·v = Aᴴu
    backend.copy(V, H)
    alpha_bar, zeta_bar = alpha, alpha * beta
    rho = rho_bar = c_bar = np.ones(len(beta))
    s_bar = np.zeros(len(beta))
    while True:
        yield abs(zeta_bar)

        problem.A.apply(V, next_U)
        backend.combine(U, _each(-alpha), U, add=next_U)
        beta = _normalize(rows, U)  # β·u = A·v − α·u
        problem.AH.apply(U, next_V)
        backend.combine(V, _each(-beta), V, add=next_V)
        alpha = _normalize(unknowns, V)  # α·v = Aᴴu − β·v

        last_rho, last_rho_bar = rho, rho_bar
        c, s, rho = _rotation(np.hypot(alpha_bar, problem.damp), beta)  # P̂, then P
        theta, alpha_bar = s * alpha, c * alpha
        theta_bar = s_bar * rho
        c_bar, s_bar, rho_bar = _rotation(c_bar * rho, theta)  # P̄
        zeta, zeta_bar = c_bar * zeta_bar, -s_bar * zeta_bar

        turn = theta_bar / last_rho * (rho / last_rho_bar)
        backend.combine(H_bar, _each(-turn), H_bar, add=H)  # h̄ ← h − turn·h̄
        backend.combine(H_bar, _each(np.where(live, zeta / rho / rho_bar, 0)), X, add=X)
        backend.combine(H, _each(-theta / rho), H, add=V)  # h ← v − θ/ρ·h


def _normalize(space: Space, V: Tall) -> np.ndarray:
    """Divide each column that is not zero by its norm, and return the norms."""
    norms = space.norms(V)
    if not np.isfinite(norms).all():
        raise ValueError("a product with A or its adjoint contains NaN or Inf")
    norms = np.where(norms >= np.finfo(V.dtype).tiny, norms, 0)
    space.backend.combine(V, _each(np.where(norms > 0, 1 / norms, 0)), V)
    return norms


def _rotation(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """c, s and r with c·a + s·b = r. Where a process has ended, and a = b = 0, r is 1."""
    r = np.hypot(a, b)
    r[r == 0] = 1
    return a / r, b / r, r


def _each(scalars: np.ndarray) -> np.ndarray:
    """One for each column, as the small matrices of groups of one."""
    return scalars[:, None, None]
