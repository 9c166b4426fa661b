"""GMRES's small problem, min ‖g − H·y‖, solved as H gains columns."""

import numpy as np

from ..._backends import Small
from ..._space.small import column_norms, diagonal, identity, leading, left_divide, triangularized

#: Column j depends on those before it if |R[j, j]| ≤ DEPENDENT·eps·‖H[:, j]‖.
DEPENDENT = 2
#: Rounding swamps y if eps·‖H‖·‖y‖ ≥ SWAMPED, where the cycle starts from a residual of 1.
SWAMPED = 0.1
#: The number of columns that are used is then multiplied by this, until it does not.
RETREAT = 0.75


class LeastSquares:
    """Keeps U·H = R with U unitary, and c = U·g, for each group.

    A column's rounding error is taken to be relative to its own norm, which lets a few huge entries
    of A do no harm. But a singular A makes small columns of nothing but error: a ``cautious``
    problem takes the errors as relative to the largest column.
    """

    def __init__(self, g: Small, eps: float, cautious: bool) -> None:
        groups, self.rows, b = g.shape
        self.eps, self.cautious, self.columns = eps, cautious, 0
        self.U = identity(groups, self.rows, g.dtype)
        self.R, self.c = np.zeros((groups, self.rows, self.rows - b), g.dtype), g.copy()
        self.norms = np.zeros((groups, 0))  # of H's columns
        self.rank = np.zeros(groups, int)  # columns before the first dependent one

    def append(self, H: Small) -> None:
        """Take in the columns of H that are new."""
        old, (rows, columns) = self.columns, H.shape[1:]
        if rows > self.U.shape[1]:
            self._make_room(max(rows, 2 * old))
        U, c, new = self.U[:, :rows, :rows], self.c[:, :rows], H[:, :, old:]
        new = np.where(np.isfinite(new), new, 0)
        self.norms = np.concatenate([self.norms, column_norms(new)], axis=1)
        if self.cautious:
            self.norms[...] = self.norms.max(axis=1, keepdims=True)
        if old:
            new = U @ new
        count, R = columns - old, self.R[:, :rows, old:columns]
        lower = np.concatenate([M[:, old:] for M in (new, U, c)], axis=2)
        rotated = triangularized(lower, count, rows - old)
        R[:, :old], R[:, old:] = new[:, :old], rotated[:, :, :count]
        U[:, old:], c[:, old:] = rotated[:, :, count : count + rows], rotated[:, :, count + rows :]
        self.rows, self.columns = rows, columns
        self.rank = leading(
            np.abs(diagonal(self.R)[:, :columns]) > DEPENDENT * self.eps * self.norms
        )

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

        A cautious problem uses fewer columns where rounding could swamp y.
        """
        R, c, rows = self.R[:, :used, :used], self.c[:, : self.rows], np.arange(self.rows)[:, None]
        while True:
            rank = np.minimum(self.rank, used)[:, None, None]
            inside = rows < rank
            pivots = np.where(inside[:, :used], R, np.eye(used)) if rank.min() < used else R
            y = left_divide(pivots, (c * inside)[:, :used])
            errors = self.eps * self.amplification(y).reshape(len(y), -1)
            swamped = ~(errors < (SWAMPED if self.cautious else np.inf)).all(axis=1) & (
                self.rank > 0
            )
            if not swamped.any():
                return y, column_norms(c * ~inside).ravel(), (self.rank < used).repeat(y.shape[2])
            self.rank[swamped] = rank.ravel()[swamped] * RETREAT

    def amplification(self, y: Small) -> np.ndarray:
        """‖H‖·‖y‖: the most by which errors in H grow in each column's residual."""
        return (self.norms.max(axis=1, keepdims=True) * column_norms(y)).ravel()
