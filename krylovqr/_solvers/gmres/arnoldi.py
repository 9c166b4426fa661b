"""The s-step block Arnoldi process: A·Q[:-1] = Q·H, for every group of columns at once."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._backends import Small, Tall
from ..._orth.cholesky import cholqr
from ..._orth.gram_schmidt import bcgs2, column_by_column, factor_whole
from ..._orth.panel import Panel
from ..._orth.protocol import QrMethod
from ..._space import Space
from ..._space.small import (
    column_norms,
    diagonal,
    diagonal_matrices,
    identity,
    leading,
    leading_conditions,
    left_divide,
    right_divide,
    scaled_inverse,
    well_conditioned,
)
from .deflation import Kept
from .least_squares import LeastSquares

#: One Cholesky pass separates residuals with κ ≤ eps^−SEPARABLE_RANGE.
SEPARABLE_RANGE = 0.45
#: Norms within so many decades of 1 can be squared in single precision, with room to spare.
MODERATE_DECADES = 8


class Growth(NamedTuple):
    """What became of a panel."""

    tried: int  # steps
    accepted: int  # at least one
    condition: float  # of W
    qr_failed: bool


class Arnoldi:
    """One cycle. Q has ``size + 1`` blocks and lives in K.

    The operator is applied to polynomial vectors, not to Q. Those are Q[:-1]·W, and rounding
    errors reach H magnified by W's condition number, which therefore limits s.

    A cycle that is one panel never forms Q: it is used through K and the triangular factors.
    """

    def __init__(
        self,
        space: Space,
        orth: QrMethod,
        memory: Tall,
        capacity: int,
        width: int,
        b: int,
        dtype: np.dtype,
    ) -> None:
        """Each row of ``memory`` has room for one block."""
        self.space, self.orth, self.memory = space, orth, memory
        self.capacity, self.b, self.groups = capacity, b, width // b
        n = space.n
        storage = memory.view(dtype)[:, : n * width].reshape(len(memory), n, width)
        self.K = storage[: capacity + 1]
        #: Flexible GMRES keeps M·(each polynomial vector) in the rest of the storage.
        self.Z = storage[capacity + 1 :] if len(storage) > capacity + 1 else None
        self.dtype = np.promote_types(storage.dtype, np.float64)
        self.lazy: Panel | None = None

    @classmethod
    def allocated(
        cls,
        space: Space,
        orth: QrMethod,
        capacity: int,
        width: int,
        b: int,
        dtype: np.dtype,
        flexible: bool,
    ) -> "Arnoldi":
        blocks = basis_blocks(capacity, flexible)
        size = blocks * space.n * width * dtype.itemsize
        with space.reductions.together():
            try:
                if size > space.backend.memory():
                    raise MemoryError
                memory = space.backend.empty((blocks, space.n, width), dtype).reshape(blocks, -1)
            except MemoryError:
                raise MemoryError(
                    f"the Krylov basis of {blocks} vectors for each of {width} columns needs "
                    f"{size / 1e9:,.1f} GB"
                ) from None
        return cls(space, orth, memory, capacity, width, b, dtype)

    @property
    def dimensions_left(self) -> int:
        """The steps before Q would span the whole space."""
        return self.space.n_global // self.b - self.size - 1

    def start(
        self, residual: Tall, norms: np.ndarray, kept: Kept | None, cautious: bool, scratch: Tall
    ) -> None:
        """Begin from a residual block, after the vectors kept in K from the last cycle.

        The least-squares problem is posed for residuals scaled to norm 1. If K has a lower
        precision, they are scaled in ``scratch``, or not at all where that pass can be spared.
        """
        groups, b, j = self.groups, self.b, kept.blocks if kept else 0
        if self.K.dtype == residual.dtype:
            lengths = self.space.normalize(residual, norms, self.K[j]) / norms
        elif (np.abs(np.log10(norms[norms > 0])) < MODERATE_DECADES).all():
            lengths = 1 / norms
            self.space.backend.copy(residual, self.K[j])
        else:
            lengths = self.space.normalize(residual, norms, scratch) / norms
            self.space.backend.copy(scratch, self.K[j])
        dead = (norms == 0).reshape(groups, b)
        R = diagonal_matrices(np.where(dead, 0, lengths.reshape(groups, b)), self.dtype)
        if b > 1:
            factor = self._separate(self.K[j : j + 1], dead)
            R, dead = factor @ R, diagonal(factor) == 0
        self.size, self.steps, self.lazy, self.cautious = j, 0, None, cautious
        self.g = np.concatenate([np.zeros((groups, j * b, b)), R], axis=1)
        self.W = identity(groups, j * b, self.dtype)
        self.H, self.dead = np.zeros((groups, b, 0), self.dtype), dead
        if kept:
            self.H = np.concatenate([kept.square, R @ kept.along_residual], axis=1)
            self.dead = np.concatenate([kept.dead, dead], axis=1)

    def _separate(self, V: Tall, dead: np.ndarray) -> Small:
        """Make a residual block well conditioned, lest every block inherit its near dependence."""
        panel = Panel(self.space, V, self.groups, dead=dead)
        R = cholqr(panel)
        panel.trust(well_conditioned(R, panel.eps**-SEPARABLE_RANGE))
        if panel.succeeded:
            panel.form()
            return panel.R
        panel.rewind()
        return column_by_column(self.space, V, 0, self.groups) @ panel.R

    def room(self, s: int) -> tuple[Tall, Tall | None]:
        """The last block of the basis and s more, for the caller to fill; and their place in Z."""
        self.form()
        j = self.size
        return self.K[j : j + s + 1], None if self.Z is None else self.Z[j:]

    def extend(self, coefficients: np.ndarray, limit: float) -> Growth:
        """Orthogonalize the blocks that ``coefficients`` generated, while κ(W) ≤ ``limit``."""
        fallbacks = self.space.fallbacks
        b, j, s = self.b, self.size, len(coefficients)
        orth, space, K, groups = self.orth, self.space, self.K[: j + s + 1], self.groups
        dead = _repeated(self.dead[:, -b:], s)
        whole = self.steps == 0 or s > j
        if whole:  # K = Q·R
            new = factor_whole(orth, space, K, groups, np.hstack([self.dead, dead]), j + 2)
            old, R = new.R[:, : (j + 1) * b, : (j + 1) * b], new.R[:, :, j * b :]
            self._rebase(old)
            self.lazy, self.dead = new.lazy, new.dead
        else:  # K[j:] = Q·R
            new = bcgs2(orth, space, K, j + 1, groups, dead)
            start = np.eye(new.R.shape[1], b, -j * b) * ~self.dead[:, None, -b:]
            R = np.concatenate([start, new.R], axis=2)
            self.dead = np.hstack([self.dead, new.dead])

        steps, condition = self._admit(R, limit)
        rows, T = (j + steps + 1) * b, change_of_basis(coefficients[:steps], b)
        self._append(R[:, :rows, : len(T)] @ T)
        self.size, self.steps, self.dead = j + steps, self.steps + steps, self.dead[:, :rows]
        if self.lazy:
            self.lazy.truncate(self.size + 1)
        if whole:
            self.least_squares = LeastSquares(self.g, np.finfo(K.dtype).eps, self.cautious)
        self.least_squares.append(self.H)
        return Growth(s, steps, condition, qr_failed=space.fallbacks > fallbacks)

    def _rebase(self, R: Small) -> None:
        """Change coordinates, from vectors that equal Q·R to Q."""
        square = _with_pivots(R[:, : -self.b, : -self.b])
        self.g = R[:, :, : self.g.shape[1]] @ self.g
        self.H, self.W = right_divide(R @ self.H, square), square @ self.W

    def _admit(self, R: Small, limit: float) -> tuple[int, float]:
        """Extend W by as many of the polynomial vectors Q·R as keep it well conditioned."""
        b, known, m = self.b, self.W.shape[1], R.shape[1] - self.b
        W = np.zeros((self.groups, m, m), self.dtype)
        W[:, :known, :known], W[:, :, known:] = self.W, R[:, :m, :-b]
        diagonal(W)[:, known:][_repeated(self.dead[:, known : known + b], (m - known) // b)] = 1
        steps, condition = 1, 1.0
        if m > known + b:
            conditions = leading_conditions(scaled_inverse(W, known))[:, b - 1 :: b].max(axis=0)
            steps = max(int(leading(conditions <= limit)), 1)
            condition = float(np.fmin(conditions[steps - 1], limit))
        self.W = _with_pivots(W[:, : known + steps * b, : known + steps * b])
        return steps, condition

    def _append(self, F: Small) -> None:
        """The new polynomial vectors satisfy A·Q[:-1]·W = Q·F, and so H·W = F."""
        (rows, known), W = self.H.shape[1:], self.W
        H = np.zeros((self.groups, F.shape[1], W.shape[1]), self.dtype)
        H[:, :rows, :known] = self.H
        F[:, :rows] -= self.H @ W[:, :known, known:]
        H[:, :, known:] = right_divide(F, W[:, known:, known:])
        dead = self.dead[:, : W.shape[1]]
        if dead.any():  # A·0 is any multiple of 0: take one that keeps H well conditioned
            H *= ~dead[:, None, :]
            sizes = column_norms(H).max(axis=1, keepdims=True)
            diagonal(H)[...] += dead * np.where(sizes > 0, sizes, 1)
        self.H = H

    def form(self) -> None:
        if self.lazy:
            self.lazy.form()
            self.lazy = None

    def small_residual(self, y: Small) -> Small:
        """g − H·y."""
        residual = -self.H[:, :, : y.shape[1]] @ y
        residual[:, : self.g.shape[1]] += self.g
        return residual

    def residual(self, y: Small) -> Tall:
        """Q·(g − H·y), as a new block."""
        out = self.space.backend.empty(self.K[:1].shape, self.K.dtype)
        return self.in_basis(self.small_residual(y), out)[0]

    def conclude(
        self, y: Small, use: Callable[[Tall], None], choose: Callable[[], Kept] | None
    ) -> Kept | None:
        """Hand Q[:-1]·y to ``use``, and move the vectors that ``choose`` picks to the front.

        One pass does both, unless the backend can work on the first while the host chooses.
        """
        b, store = self.b, self.K if self.Z is None else self.Z
        kept: Kept | None
        if choose and self.space.backend.is_asynchronous:
            use(self._combine(y, self.space.backend.empty(store[:1].shape, store.dtype))[0])
            kept = choose()
            self._combine(kept.G, store[: kept.blocks])
        else:
            kept = choose() if choose else None
            C = np.concatenate([kept.G, y], axis=2) if kept else y
            use(self._combine(C, store[: C.shape[2] // b])[-1])
        if kept and self.Z is not None:
            self.in_basis(kept.G, self.K[: kept.blocks])
        return kept

    def in_basis(self, C: Small, out: Tall) -> Tall:
        """out = Q·C, over as many leading columns of Q as C has rows."""
        used = C.shape[1] // self.b
        V, C = (self.lazy.source, self.lazy.coordinates(C)) if self.lazy else (self.K, C)
        self.space.backend.combine(V[:used], C, out)
        return out

    def _combine(self, C: Small, out: Tall) -> Tall:
        """The same; or if there is a Z, M·Q·C with the M of each step."""
        if self.Z is None:
            return self.in_basis(C, out)
        m = C.shape[1]
        self.space.backend.combine(self.Z[: m // self.b], left_divide(self.W[:, :m, :m], C), out)
        return out

    def clear_kept(self, blocks: int, groups: np.ndarray) -> None:
        for g in groups.tolist():
            self.K[:blocks, :, g * self.b : (g + 1) * self.b] = 0

    def reshaped(
        self, positions: np.ndarray, width: int, b: int, dtype: np.dtype, blocks: int
    ) -> "Arnoldi":
        """One for other columns or precision in the same memory, with the leading blocks moved."""
        other = Arnoldi(self.space, self.orth, self.memory, self.capacity, width, b, dtype)
        for old, new in ((self.K, other.K), (self.Z, other.Z)):
            if old is None or new is None:
                continue
            for block in range(blocks):
                self.space.backend.copy(self.space.take(old[block], positions), new[block])
        return other

    def orthogonality_loss(self) -> float:
        """‖I − QᴴQ‖₂ in the worst group."""
        panel = self.lazy or Panel(self.space, self.K[: self.size + 1], self.groups, dead=self.dead)
        G = panel.gram()
        return float(np.abs(np.linalg.eigvalsh(G - np.eye(G.shape[1]))).max())


def basis_blocks(capacity: int, flexible: bool) -> int:
    return capacity + 1 + flexible * capacity


def change_of_basis(coefficients: np.ndarray, b: int) -> np.ndarray:
    """The T with A·K[:-1] = K·T, for blocks of b columns."""
    alpha, beta, gamma = np.repeat(coefficients, b, axis=0).T
    T = np.zeros((len(alpha) + b, len(alpha)), coefficients.dtype)
    column = np.arange(len(alpha))
    T[column + b, column] = 1 / alpha
    T[column, column] = -beta / alpha
    T[column[:-b], column[b:]] = -(gamma / alpha)[b:]
    return T


def _repeated(flags: np.ndarray, blocks: int) -> np.ndarray:
    """One block's flags, for so many blocks."""
    return flags[:, None].repeat(blocks, axis=1).reshape(len(flags), -1)


def _with_pivots(R: Small) -> Small:
    """R, with ones in place of zeros on its diagonal."""
    if diagonal(R).all():
        return R
    return R + diagonal_matrices(diagonal(R) == 0, R.dtype)
