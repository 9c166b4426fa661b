"""The system that GMRES really solves: L·A·R·u = L·b, with x = R·u."""

import copy
from typing import NamedTuple

import numpy as np

from ..._backends import Tall
from ..._backends.arrays import recurrence_step
from ..._operators import Operator
from ..._space import Space


class Residual(NamedTuple):
    """L·r, whose norms a cycle minimizes."""

    block: Tall
    norms: np.ndarray


class Preconditioned:
    """If it is ``flexible``, R may change, and the basis stores what each application gave."""

    def __init__(
        self,
        space: Space,
        left: Operator | None,
        A: Operator,
        right: Operator | None,
        flexible: bool = False,
    ) -> None:
        self.space, self.left, self.right, self.flexible = space, left, right, flexible
        self.outer = left.after(A) if left else A
        self.whole = self.outer.after(right) if right else self.outer
        self.image: Tall | None = None  # of the residual under L

    def in_precision(self, dtype: np.dtype) -> "Preconditioned | None":
        """The same with its cycles in another precision, where all processes have that."""
        whole = self.whole.in_precision(dtype)
        if not all(self.space.reductions.gather(whole is not None)) or whole is None:
            return None
        other = copy.copy(self)
        other.whole = whole
        return other

    def residual(self, r: Tall, norms: np.ndarray) -> Residual:
        """From the true one and its norms."""
        if self.left is None:
            return Residual(r, norms)
        if self.image is None or self.image.shape != r.shape:
            self.image = self.space.backend.empty(r.shape, r.dtype)
        self.left.apply(r, self.image)
        return Residual(self.image, self.space.norms(self.image))

    def generate(self, K: Tall, Z: Tall | None, coefficients: np.ndarray) -> None:
        """Fill K[1:] from K[0], as `Backend.recurrence` does; and Z with R·K, if there is one."""
        if Z is None or self.right is None:
            return self.whole.recurrence(K, coefficients)
        for j, row in enumerate(coefficients):
            self.right.apply(K[j], Z[j])
            self.outer.apply(Z[j], K[j + 1], *recurrence_step(K, j, row))

    def update(self, x: Tall, step: Tall, scales: np.ndarray, out: Tall, scratch: Tall) -> None:
        """out = x + R·step·diag(scales). A flexible step has R in it already."""
        backend, diagonal = self.space.backend, scales.reshape(-1, 1, 1)
        if step.dtype != x.dtype:
            backend.copy(step, scratch)
            step = scratch
        if self.right is None or self.flexible:
            backend.combine(step, diagonal, out, add=x)
        else:
            backend.combine(step, diagonal, step)
            self.right.apply(step, out, 1, [(1, x)])
