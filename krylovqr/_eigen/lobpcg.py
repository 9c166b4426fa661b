"""LOBPCG (Knyazev, 2001), on a well-conditioned basis S = [X, P, W].

X holds the Ritz vectors, P the directions of the last step, and W the preconditioned residuals.
W is orthonormalized as by Hetmaniuk and Lehoucq (2006). As in Duersch, Shao, Yang and Gu (2018),
P is orthonormalized within the projected problem, and W is projected off [X, P] only if it leans
on them. A·X is multiplied out at each step and not updated, so every residual is a true one, and
neither A·S nor M·S is stored.

S is a panel, and X is a few of its blocks. A block of converged pairs is locked softly: it stays in
the projected problem, but adds nothing to P and W. A dependent column of S is dead, and zero.
"""

import numpy as np
from scipy.linalg import block_diag, eigh

from .._backends import Tall
from .._operators import Operator
from .._orth.householder import Householder
from .._orth.panel import Panel
from .._orth.protocol import QrMethod
from .._space.small import adjoint
from .pencil import IndefiniteMass, Pencil, times

#: The projections G and H of [X, P] are updated, and measured again after so many steps.
STEPS_BETWEEN_MEASUREMENTS = 12


class Lobpcg:
    """``values`` are X's Ritz values, ascending up to ties, and ``norms`` their residuals'."""

    def __init__(self, pencil: Pencil, orth: QrMethod, start: Tall) -> None:
        """``start`` is a panel of independent columns, which is overwritten."""
        self.pencil, self.space, self.orth = pencil, pencil.space, orth
        self.blocks, _, self.width = start.shape
        self.S = pencil.panel(3 * self.blocks, self.width)
        self.X = self.S[: self.blocks]
        self.R = start  # the residuals; within a step, room for products
        self.norms = np.empty(self.blocks * self.width)
        self.steps = 0
        #: The most by which rounding errors may be magnified: three quarters of the digits stay.
        self.limit = pencil.eps**-0.25

        self.known = 0  # blocks of [X, P]
        self.G = self.H = np.zeros((0, 0))  # SᴴMS and SᴴAS on those
        self.drift = np.zeros((0, 0))  # the error of G lies between ± eps·drift
        self.X[...] = start
        self._rayleigh_ritz(self.X, active=0, tie=0)
        self.find_residuals(range(self.blocks))

    def step(self, T: Operator | None, locked: int, tie: float) -> None:
        """Improve X beyond its first ``locked`` blocks, with a positive definite T.

        Of Ritz values within ``tie`` of each other, those of the old X are preferred. Otherwise
        rounding would keep mixing in worse copies of an eigenvalue that has more than X can hold.
        """
        active = range(locked, self.blocks)
        S = self.S[: self.known + len(active)]
        for j, W in zip(active, S[self.known :], strict=True):
            if T is None:
                self.space.backend.copy(self.R[j], W)
            else:
                T.apply(self.R[j], W)  # W = T·R
        self.steps += 1
        if self.steps % STEPS_BETWEEN_MEASUREMENTS == 0 or self.drift.real.max() > self.limit:
            self.G, self.H = self._measured(self.pencil.M), self._measured(self.pencil.A)
            self.drift = np.zeros(self.G.shape)
        self._rayleigh_ritz(S, len(active), tie)
        self.find_residuals(active)

    def find_residuals(self, blocks: range) -> None:
        """R = A·X − M·X·Θ."""
        for j in blocks:
            columns = slice(j * self.width, (j + 1) * self.width)
            self.pencil.A.apply(self.X[j], self.R[j])
            MX = times(self.pencil.M, self.X[j : j + 1], self.S[-1:])[0]
            self.space.backend.combine(MX, -self.values[columns, None, None], self.R[j], self.R[j])
            self.norms[columns] = self.space.norms(self.R[j])

    def _rayleigh_ritz(self, S: Tall, active: int, tie: float) -> None:
        """Replace X by the lowest Ritz vectors in S, and P by the moves of its last blocks."""
        m, W = len(self.norms), S[self.known :]
        G = _bordered(self.G, self._orthonormalize(S, W))
        H = _bordered(self.H, self._products(S, self.pencil.A, W))
        values, U = _eigenpairs(H - tie * G[:, :m] @ G[:m], G)  # H·U ≈ G·U·Θ
        if len(values) < m:
            raise np.linalg.LinAlgError("the start of LOBPCG has dependent columns")
        lowest, others = U[:, :m], U[:, m:]

        moves = lowest[m:, m - active * self.width :]  # their part in [P, W]
        Q, _ = np.linalg.qr(adjoint(others) @ G[:, m:] @ moves)  # so that PᴴMX = 0 and PᴴMP = I
        C = np.pad(np.hstack([lowest, others @ Q]), [(0, 0), (0, moves.shape[1] - Q.shape[1])])
        self.known = self.blocks + active
        self.space.backend.combine(S, C[None], S[: self.known])  # [X, P] ← S·C

        drift = np.eye(len(G)) + block_diag(self.drift, np.zeros(2 * [len(G) - len(self.G)]))
        self.G, self.H, self.drift = (adjoint(C) @ small @ C for small in (G, H, drift))
        self.values, self.projected_norm = self.H.diagonal()[:m].real, float(abs(values).max())

    def _orthonormalize(self, S: Tall, W: Tall) -> np.ndarray:
        """Change W, the last blocks of S, until S is well conditioned in M; returns SᴴMW."""
        backend, known = self.space.backend, len(self.G)
        live = self._qr(W)
        for attempt in range(5):
            products = self._products(S, self.pencil.M, W)
            C, G = products[:known], products[known:]
            least, most = np.linalg.eigvalsh(G)[[0, -1]]
            if least < -most / self.limit:
                raise IndefiniteMass
            squares, V = np.linalg.eigh(G - adjoint(C) @ C)  # of what W adds, by Pythagoras
            if np.count_nonzero(squares > most / self.limit) >= live or attempt == 4:
                break
            if known and attempt < 2:
                backend.combine(S[: self.known], -C[None], W, add=W)  # W ← W − [X, P]·C
                live = self._qr(W)
                continue
            # Twice is enough, unless W is dependent or M is ill-conditioned. So orthonormalize in
            # M (Stathopoulos and Wu, 2002), and the second time drop whatever is still short.
            is_live = squares > most * (self.pencil.eps if attempt < 3 else 1 / self.limit)
            V, live = V * is_live / np.sqrt(np.where(is_live, squares, 1)), int(is_live.sum())
            backend.combine(S, np.vstack([-C @ V, V])[None], W)
        return products

    def _qr(self, W: Tall) -> int:
        """Overwrite W = Q·R by Q, and count its live columns. Householder mends a breakdown."""
        panel = Panel(self.space, W, 1)
        self.orth._factor_basis(panel)
        if not panel.succeeded:
            self.space.count_fallback()
            Householder()._factor(panel)
        panel.form()
        return int(np.count_nonzero(~panel.dead))

    def _products(self, U: Tall, operator: Operator | None, V: Tall) -> np.ndarray:
        """Uᴴ·operator·V."""
        products = self.space.inner(U, times(operator, V, self.R), 1)[0]
        if not np.isfinite(products).all():
            raise ValueError("a product with A, mass or the preconditioner contains NaN or Inf")
        return products

    def _measured(self, operator: Operator | None) -> np.ndarray:
        """[X, P]ᴴ·operator·[X, P]."""
        corner, S = self._products(self.X, operator, self.X), self.S[: self.known]
        return _bordered(corner, self._products(S, operator, S[self.blocks :]))


def _bordered(corner: np.ndarray, border: np.ndarray) -> np.ndarray:
    """The Hermitian matrix with this leading block and these last columns."""
    whole = np.hstack([np.vstack([corner, adjoint(border[: len(corner)])]), border])
    return (whole + adjoint(whole)) / 2


def _eigenpairs(H: np.ndarray, G: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Those of the live columns."""
    live = np.flatnonzero(G.diagonal())
    U = np.zeros((len(G), len(live)), G.dtype)
    values, U[live] = eigh(H[np.ix_(live, live)], G[np.ix_(live, live)])
    return values, U
