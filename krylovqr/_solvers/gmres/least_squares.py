"""GMRES's small problem, min ‖g − H·y‖, solved as H gains columns."""

import numpy as np

from ..._backends import Small
from ..._space.small import adjoint, column_norms, diagonal, identity, leading, left_divide


class LeastSquares:
    """Keeps H = U·R with U unitary, and c = Uᴴg, for each group."""

    def __init__(self, g: Small, eps: float) -> None:
        groups, self.rows, b = g.shape
        self.eps, self.columns = eps, 0
        self.U = identity(groups, self.rows, g.dtype)
        self.R, self.c = np.zeros((groups, self.rows, self.rows - b), g.dtype), g.copy()
        self.size = np.zeros((groups, 1))  # the largest entry of H
        self.rank = np.zeros(groups, int)  # columns before the first dependent one

    def append(self, H: Small) -> None:
        """Take in the columns of H that are new."""
        old, (rows, columns) = self.columns, H.shape[1:]
        if rows > self.U.shape[1]:
            self._make_room(max(rows, 2 * old))
        U, new = self.U[:, :rows, :rows], np.nan_to_num(H[:, :, old:], posinf=0, neginf=0)
        self.size = np.maximum(self.size, np.abs(new).max(axis=(1, 2))[:, None])
        if old:
            new = adjoint(U) @ new
        rotation, triangle = np.linalg.qr(new[:, old:], mode="complete")
        self.R[:, :old, old:columns], self.R[:, old:rows, old:columns] = new[:, :old], triangle
        U[:, :, old:] = U[:, :, old:] @ rotation
        self.c[:, old:rows] = adjoint(rotation) @ self.c[:, old:rows]
        self.rows, self.columns = rows, columns
        self.rank = leading(np.abs(diagonal(self.R)[:, :columns]) > 2 * self.eps * self.size)

    def _make_room(self, rows: int) -> None:
        """Memory follows the steps that are taken, which may be far fewer than a cycle allows."""
        (groups, known, b), dtype = self.c.shape, self.c.dtype
        U, R = identity(groups, rows, dtype), np.zeros((groups, rows, rows - b), dtype)
        c = np.zeros((groups, rows, b), dtype)
        U[:, :known, :known], R[:, :known, : known - b], c[:, :known] = self.U, self.R, self.c
        self.U, self.R, self.c = U, R, c

    def residual_norms(self, used: np.ndarray) -> np.ndarray:
        """For each number of columns in ``used``, the minimum for each right-hand side."""
        tails = np.sqrt((np.abs(self.c[:, self.rows - 1 :: -1]) ** 2).cumsum(axis=1))[:, ::-1]
        used = np.minimum(used[:, None], self.rank)
        return tails[np.arange(len(tails)), used].reshape(len(used), -1)

    def solve(self, used: int) -> tuple[Small, np.ndarray, np.ndarray]:
        """The minimizer over the first columns, its residual norms, and where H was singular.

        Where H is so near singular that rounding would swamp y, fewer columns are used.
        """
        R, c, rows = self.R[:, :used, :used], self.c[:, : self.rows], np.arange(self.rows)[:, None]
        while True:
            rank = np.minimum(self.rank, used)[:, None, None]
            inside = rows < rank
            pivots = np.where(inside[:, :used], R, np.eye(used)) if rank.min() < used else R
            y = left_divide(pivots, (c * inside)[:, :used])
            swamped = ~(self.eps * self.size * column_norms(y) < 0.1).all(axis=1) & (self.rank > 0)
            if not swamped.any():
                return y, column_norms(c * ~inside).ravel(), (self.rank < used).repeat(y.shape[2])
            self.rank[swamped] = rank.ravel()[swamped] * 3 // 4
