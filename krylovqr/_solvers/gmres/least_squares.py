"""GMRES's small problem, min ‖g − H·y‖, solved as H gains columns."""

import numpy as np

from ..._backends import Small
from ..._space.small import adjoint, column_norms, diagonal, identity, leading, left_divide


class LeastSquares:
    """Keeps H = U·R with U unitary, and c = Uᴴg, for each group."""

    def __init__(self, g: Small, most_rows: int, eps: float) -> None:
        groups, self.rows, b = g.shape
        self.eps, self.columns = eps, 0
        self.U = identity(groups, most_rows, g.dtype)
        self.R = np.zeros((groups, most_rows, most_rows - b), g.dtype)
        self.c = np.zeros((groups, most_rows, b), g.dtype)
        self.c[:, : self.rows] = g
        self.size = np.zeros((groups, 1))  # the largest entry of H
        self.rank = np.zeros(groups, int)  # columns before the first dependent one

    def append(self, H: Small) -> None:
        """Take in the columns of H that are new."""
        old, (rows, columns) = self.columns, H.shape[1:]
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

    def residual_norms(self, used: np.ndarray) -> np.ndarray:
        """For each number of columns in ``used``, the minimum for each right-hand side."""
        tails = np.sqrt((np.abs(self.c[:, self.rows - 1 :: -1]) ** 2).cumsum(axis=1))[:, ::-1]
        used = np.minimum(used[:, None], self.rank)
        return tails[np.arange(len(tails)), used].reshape(len(used), -1)

    def solve(self, used: int) -> tuple[Small, np.ndarray]:
        """The minimizer over the first columns, and its residual norms.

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
                return y, column_norms(c * ~inside).ravel()
            self.rank[swamped] = rank.ravel()[swamped] * 3 // 4
