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
    """If it is ``flexible``, R may change, and the basis stores what each application gave.

    Given ``left_inverse``, the true residual can be followed through a cycle.
    """

    def __init__(
        self,
        space: Space,
        left: Operator | None,
        A: Operator,
        right: Operator | None,
        flexible: bool = False,
        left_inverse: Operator | None = None,
    ) -> None:
        self.space, self.left, self.right, self.flexible = space, left, right, flexible
        self.left_inverse = left_inverse
        outer = left.after(A) if left else A
        whole = outer.after(right) if right else outer
        self.cost, self.expensive = whole.cost, whole.expensive
        #: What a cycle applies, first to last.
        self.stages = [right, outer] if right and flexible else [whole]
        self.image: Tall | None = None  # of the residual under L

    def in_precision(self, dtype: np.dtype) -> "Preconditioned | None":
        """The same with its cycles in another precision, where all processes have that."""
        stages = [other for stage in self.stages if (other := stage.in_precision(dtype))]
        if not all(self.space.reductions.gather(len(stages) == len(self.stages))):
            return None
        lowered = copy.copy(self)
        lowered.stages = stages
        return lowered

    def residual(self, r: Tall, norms: np.ndarray) -> Residual:
        """From the true one and its norms."""
        if self.left is None:
            return Residual(r, norms)
        if self.image is None or self.image.shape != r.shape:
            self.image = self.space.backend.empty(r.shape, r.dtype)
        self.left.apply(r, self.image)
        return Residual(self.image, self.space.norms(self.image))

    def true_norms(self, block: Tall) -> np.ndarray:
        """Those of L⁻¹·block, in any precision. The last `residual` is overwritten."""
        assert self.left_inverse is not None
        assert self.image is not None
        self.space.backend.copy(block, self.image)
        true = self.space.backend.empty(block.shape, self.image.dtype)
        self.left_inverse.apply(self.image, true)
        return self.space.norms(true)

    def generate(self, K: Tall, Z: Tall | None, coefficients: np.ndarray) -> None:
        """Fill K[1:] from K[0], as `Backend.recurrence` does; and Z with R·K, if there is one."""
        if Z is None:
            return self.stages[0].recurrence(K, coefficients)
        right, outer = self.stages
        for j, row in enumerate(coefficients):
            right.apply(K[j], Z[j])
            outer.apply(Z[j], K[j + 1], *recurrence_step(K, j, row))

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
