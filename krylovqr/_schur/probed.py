"""A block's approximate inverse, and what a few products with it tell."""

import numpy as np

from .._backends import backend_for
from .._matrix import Matrix
from .._mpi.shard import Shard
from .._operators import LinearMap

#: Enough steps of an iteration for its slowest modes to prevail.
SETTLING_STEPS = 5


class Probed:
    """Tries M on vectors that lie with the rows of A. Under MPI every method is collective."""

    def __init__(self, M: LinearMap, name: str, rows: int, A: Matrix) -> None:
        if M.rows != rows:
            raise ValueError(f"{name} has {M.rows} rows, but its block of A has {rows}")
        if np.dtype(M.dtype).kind == "c" and A.dtype.kind != "c":
            raise TypeError(f"{name} is complex, but A is real")
        self.rows, self.dtype, self.shard = rows, A.dtype, A.shard
        backend = backend_for("cuda" if A.shard.is_on_device else None, M=M)
        self.operator = M.bind(backend, self.dtype, A.reductions)

    def sign(self) -> int:
        """Whether M is more nearly positive or negative definite."""
        x = self._noise()
        return -1 if self._inner(x, self._times(x)) < 0 else 1

    def least_eigenvalue(self, D: np.ndarray) -> float:
        """Of D⁻¹·M⁻¹, but at most 1, from two steps of inverse iteration."""
        x = abs(self._noise()) - 1
        size = np.sqrt(self._inner(x, x))
        for _ in range(2):
            x = self._times(D * x / size)
            size = np.sqrt(self._inner(x, x))
            if not 0 < size < np.inf:
                return 1
        return min(1 / size, 1)

    def contraction(self, S: Shard) -> float:
        """The share of an error, in the energy norm of S, that a step with M leaves in the end."""
        error, energies = self._noise(), []
        for _ in range(SETTLING_STEPS):
            residual = S.times(error[:, None])[:, 0]
            energies.append(abs(self._inner(error, residual)))
            if not energies[-1] > np.finfo(self.dtype).eps * energies[0]:
                return 0 if np.isfinite(energies[-1]) else np.inf
            error = error - self._times(residual)
        return float(np.sqrt(energies[-1] / energies[-2]))

    def _noise(self) -> np.ndarray:
        return self.shard.algebra.noise(self.rows, self.shard.first)

    def _times(self, x: np.ndarray) -> np.ndarray:
        backend = self.operator.backend
        out = backend.empty((self.rows, 1), self.dtype)
        self.operator.apply(backend.asarray(x[:, None], self.dtype), out)
        return self.shard.placed(out)[:, 0].astype(np.promote_types(self.dtype, float))

    def _inner(self, x: np.ndarray, y: np.ndarray) -> float:
        return self.shard.total(x.conj() * y).real
