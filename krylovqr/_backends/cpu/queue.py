"""The queue on the C++ kernels, which spare a step its dozens of calls to NumPy."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..queue import BASIS_RANGE, Elimination, Held, HermitianMap, Limits, Passes, Progress, Queue
from ..real_form import to_real
from ..types import Small, Tall


class CpuQueue(Queue):
    """Its held matrices are C++ objects. With ``is_alone``, ``total`` only counts its calls."""

    def __init__(
        self,
        backend: Passes,
        kernels: Any,
        limits: Limits,
        total: Callable[[Small], Small],
        dtype: np.dtype,
        is_alone: bool,
    ) -> None:
        super().__init__(backend, limits, total)
        self.dtype, self.compiled = dtype, kernels.Queue(dtype.kind == "c", *limits, BASIS_RANGE)
        self.is_alone = is_alone

    def watch(self, scales: np.ndarray, aims: np.ndarray, estimates: np.ndarray) -> None:
        self.compiled.watch(scales, aims, estimates)
        self.groups, self.b = scales.shape
        self.must_look = False

    def look(self) -> Progress:
        rows, degraded = self.compiled.look()
        self.must_look = False
        return Progress(rows[:-2], rows[-2] != 0, rows[-1] != 0, degraded)

    def put(self, C: Small) -> Held:
        return self.compiled.put(to_real(C, self.dtype))

    def get(self, C: Held) -> Small:
        real = self.compiled.get(C)
        return real[:, ::2].view(complex) if self.dtype.kind == "c" else real

    def inner(self, U: Tall, V: Tall) -> Held:
        return self._total(self.compiled.inner(U, V))

    def apply_inner(self, A: HermitianMap, X: Tall, out: Tall) -> Held:
        if A.matrix is None:
            return self.put(self.total(A.apply_inner(X, out, self.groups)))
        return self._total(self.compiled.product_inner(A.matrix.compiled_for(X), X, out))

    def subtract_gram(self, W: Tall, C: Held, V: Tall) -> Held:
        return self._total(self.compiled.subtract_gram(W, C, V))

    def advance(self, X: Tall, S: Tall, Z: Tall, step: Held, turn: Held) -> None:
        self.compiled.advance(X, S, Z, step, turn)

    def combine(self, V: Tall, C: Held, out: Tall, add: Tall | None = None) -> None:
        self.compiled.combine(V, C, out, add)

    def negative(self, C: Held) -> Held:
        return self.compiled.negative(C)

    def adjoint(self, C: Held) -> Held:
        return self.compiled.adjoint(C)

    def multiply(self, left: Held, right: Held) -> Held:
        return self.compiled.multiply(left, right)

    def ratio(self, denominator: Held, numerator: Held) -> Held:
        return self.compiled.ratio(denominator, numerator)

    def cholesky(self, G: Held) -> tuple[Held, Held]:
        return self.compiled.cholesky(G)

    def eliminate(self, before: Elimination, alpha: Held, beta: Held) -> Elimination:
        return Elimination(*self.compiled.eliminate(before, alpha, beta))

    def track(self, step: Held, sigma: Held, G: Held) -> Held:
        scaled = self.compiled.track(step, sigma, G)
        self.must_look = self.compiled.must_look
        return scaled

    def _total(self, local: Held) -> Held:
        if not self.is_alone:
            return self.put(self.total(np.ascontiguousarray(self.get(local))))
        self.total(local)
        return local
