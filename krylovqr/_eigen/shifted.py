"""The matrices A − σ·M, and what their rows tell about the lowest eigenvalue."""

import numpy as np

from .._backends import on_host
from .._matrix import Matrix, matrix_of
from .._mpi.shard import Shard
from .pencil import Pencil


class Shifted:
    """For ±A, whichever has the wanted eigenvalues lowest. Without a ``mass``, M is diagonal."""

    def __init__(
        self, A: Matrix, sign: int, mass: Matrix | None, masses: np.ndarray, pencil: Pencil
    ) -> None:
        self.A, self.sign, self.mass, self.masses = A, sign, mass, masses
        self.diagonal = sign * on_host(A.diagonal).real
        norms = on_host(A.row_norms)
        radii = norms - abs(self.diagonal)
        eps = float(np.finfo(A.dtype).eps)
        #: A relative change of A that is well above its rounding errors, and its factors'.
        self.rounding = eps**0.75
        self.size = pencil.typical(norms / masses)

        def least(values: np.ndarray) -> float:
            return -float(pencil.space.reductions.max(np.array(-values.min(initial=np.inf))))

        #: Gershgorin's bound, up to rounding. With a ``mass`` it is only a guess.
        self.floor = least((self.diagonal - radii + 4 * eps * norms) / masses)
        self.may_be_semidefinite = least(self.diagonal - (self.diagonal == 0) * radii) >= 0

    def first_shift(self) -> float:
        """Zero for what may be a stiffness matrix, unless a higher one is sure to be safe."""
        if not self.may_be_semidefinite:
            return self.floor
        return max(self.floor, 0) if self.mass is None else 0

    def at(self, shift: float) -> Matrix:
        """Its diagonal is raised by a little more than rounding errors.

        So it stays definite if the shift is an eigenvalue, as 0 is for a free body. An inverse
        then magnifies the null vectors, which one of the singular matrix would pass over.
        """
        A, M, masses = self.A.shard, self.mass.shard if self.mass else None, self.masses
        if M is not None and M.is_on_device != A.is_on_device:
            A, M = A.on_host(), M.on_host()
        terms = abs(self.diagonal) + abs(shift) * masses
        added = self.rounding * np.where(terms > 0, terms, self.size * masses)
        if M is None:
            added -= shift * masses
        ones = A.xp.ones(A.rows)
        B = A.scaled(self.sign * ones, ones, A.placed(added))
        if A.reductions.max(np.array(float(not self.diagonal.all()))):  # outside the pattern
            missing = Matrix.from_diagonal(A.placed(added * (self.diagonal == 0)))
            B = B.plus(Shard.block_diagonal(missing.array, A.reductions))
        if M is not None and shift:
            B = B.plus(M.scaled(-shift * ones, ones))
        return matrix_of(B, np.promote_types(self.A.dtype, B.local.dtype))
