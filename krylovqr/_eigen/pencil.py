"""The problem A·x = λ·M·x, as operators on the blocks of one space."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._backends import Tall
from .._matrix import Matrix
from .._operators import Operator
from .._operators.protocol import Scaled
from .._space import Space, divisors


class IndefiniteMass(np.linalg.LinAlgError):
    """Some x has xᴴ·M·x ≤ 0."""

    def __init__(self, evidence: str = "xᴴ·mass·x ≤ 0 for some x") -> None:
        super().__init__(f"mass must be positive definite, but {evidence}")

    def __reduce__(self) -> tuple[type, tuple]:
        return np.linalg.LinAlgError, self.args


class RitzPairs(NamedTuple):
    values: np.ndarray
    vectors: Tall
    norms: np.ndarray  # of the true residuals
    steps: int
    converged: bool


@dataclass(frozen=True)
class Pencil:
    space: Space
    dtype: np.dtype
    A: Operator
    M: Operator | None = None  # the identity

    @property
    def eps(self) -> float:
        return float(np.finfo(self.dtype).eps)

    def panel(self, blocks: int, width: int) -> Tall:
        return self.space.backend.empty((blocks, self.space.n, width), self.dtype)

    def diagonal(self, values: np.ndarray) -> Operator:
        return Matrix.from_diagonal(values).bind(
            self.space.backend, self.dtype, self.space.reductions
        )

    def row_sizes(self, operator: Operator, probes: int = 1) -> np.ndarray:
        """About the 2-norms of this process's rows, on the host; exact for a diagonal matrix."""
        signs = self.space.random_block(probes, self.dtype, seed=0)
        product = self.panel(1, probes)[0]
        operator.apply(signs / abs(signs), product)
        return abs(self.space.backend.to_host(product)).astype(float).mean(axis=1)

    def typical(self, sizes: np.ndarray) -> float:
        """The geometric mean of those that are not zero, which a few huge ones do not sway."""
        logs = np.log(sizes[sizes > 0])
        total, count = self.space.reductions.sum(np.array([logs.sum(), len(logs)]))
        return float(np.exp(total / count)) if count else 1.0


class Balanced:
    """The pencil (D·A·D / unit, D·M·D), where D = masses^(−1/2) and a typical row has size 1.

    Its eigenvalues are λ / unit, and its eigenvectors D⁻¹x. So the Euclidean inner product is near
    that of M, however uneven the masses are, and single precision has range to spare.
    """

    def __init__(
        self, given: Pencil, masses: np.ndarray | None, is_lumped: bool, sign: int
    ) -> None:
        """``masses`` is about M's diagonal, which is all of an M that ``is_lumped``."""
        self.masses, A, M = masses, given.A, None
        if masses is not None:
            D = self.D = given.diagonal(masses**-0.5)
            self.usual_mass = given.typical(masses)
            self.inverse_D = given.diagonal(np.sqrt(masses / self.usual_mass))  # up to a factor
            A = D.after(A.after(D))
            M = None if is_lumped or given.M is None else D.after(given.M.after(D))
        self.unit = sign * float(divisors(np.array(given.typical(given.row_sizes(A))), given.dtype))
        self.pencil = replace(given, A=Scaled(A, 1 / self.unit), M=M)

    def preconditioner(self, T: Operator | None) -> Operator | None:
        """From one for the given pencil. Its scale does not matter."""
        if self.masses is None:
            return T
        return self.inverse_D.after(self.inverse_D if T is None else T.after(self.inverse_D))

    def directions(self, X: Tall) -> Tall:
        """The columns of X as vectors of this pencil, up to a factor."""
        return X if self.masses is None else _product(self.inverse_D, X)

    def restored(self, pairs: RitzPairs) -> RitzPairs:
        """As pairs of the given pencil."""
        vectors = pairs.vectors if self.masses is None else _product(self.D, pairs.vectors)
        values, norms = pairs.values * self.unit, pairs.norms * abs(self.unit)
        return pairs._replace(values=values, vectors=vectors, norms=norms)


def times(operator: Operator | None, V: Tall, work: Tall) -> Tall:
    """The product with each block of V, in the first blocks of ``work``; or V, with no operator."""
    if operator is None:
        return V
    for j in range(len(V)):
        operator.apply(V[j], work[j])
    return work[: len(V)]


def _product(operator: Operator, X: Tall) -> Tall:
    out = operator.backend.empty(X.shape, X.dtype)
    operator.apply(operator.backend.asarray(X), out)
    return out
