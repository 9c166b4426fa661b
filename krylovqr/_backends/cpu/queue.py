"""The queue on the C++ kernels, which spare a step its dozens of calls to NumPy."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..queue import (
    BASIS_RANGE,
    DeviceSmall,
    Elimination,
    HermitianMap,
    Limits,
    Passes,
    Progress,
    Queue,
)
from ..real_form import to_real
from ..types import Small, Tall


class CpuQueue(Queue):
    """Its small matrices are C++ objects. With ``is_alone``, ``total`` only counts its calls."""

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

    def watch(self, scales: np.ndarray, targets: np.ndarray, estimates: np.ndarray) -> None:
        self.compiled.watch(scales, targets, estimates)
        self.groups, self.b = scales.shape
        self.must_synchronize = False

    def synchronize(self) -> Progress:
        rows, degraded = self.compiled.synchronize()
        self.must_synchronize = False
        return Progress(rows[:-2], rows[-2] != 0, rows[-1] != 0, degraded)

    def put(self, C: Small) -> DeviceSmall:
        return self.compiled.put(to_real(C, self.dtype))

    def get(self, C: DeviceSmall) -> Small:
        real = self.compiled.get(C)
        return real[:, ::2].view(complex) if self.dtype.kind == "c" else real

    def inner(self, U: Tall, V: Tall) -> DeviceSmall:
        return self._total(self.compiled.inner(U, V))

    def apply_inner(self, A: HermitianMap, X: Tall, out: Tall) -> DeviceSmall:
        if A.matrix is None:
            return self.put(self.total(A.apply_inner(X, out, self.groups)))
        return self._total(self.compiled.product_inner(A.matrix.compiled_for(X), X, out))

    def subtract_gram(self, W: Tall, C: DeviceSmall, V: Tall) -> DeviceSmall:
        return self._total(self.compiled.subtract_gram(W, C, V))

    def advance(self, X: Tall, S: Tall, Z: Tall, step: DeviceSmall, beta: DeviceSmall) -> None:
        self.compiled.advance(X, S, Z, step, beta)

    def combine(self, V: Tall, C: DeviceSmall, out: Tall, add: Tall | None = None) -> None:
        self.compiled.combine(V, C, out, add)

    def negative(self, C: DeviceSmall) -> DeviceSmall:
        return self.compiled.negative(C)

    def adjoint(self, C: DeviceSmall) -> DeviceSmall:
        return self.compiled.adjoint(C)

    def multiply(self, left: DeviceSmall, right: DeviceSmall) -> DeviceSmall:
        return self.compiled.multiply(left, right)

    def ratio(self, denominator: DeviceSmall, numerator: DeviceSmall) -> DeviceSmall:
        return self.compiled.ratio(denominator, numerator)

    def cholesky(self, G: DeviceSmall) -> tuple[DeviceSmall, DeviceSmall]:
        return self.compiled.cholesky(G)

    def eliminate(self, before: Elimination, alpha: DeviceSmall, beta: DeviceSmall) -> Elimination:
        return Elimination(*self.compiled.eliminate(before, alpha, beta))

    def track(self, step: DeviceSmall, sigma: DeviceSmall, G: DeviceSmall) -> DeviceSmall:
        scaled = self.compiled.track(step, sigma, G)
        self.must_synchronize = self.compiled.must_synchronize
        return scaled

    def _total(self, local: DeviceSmall) -> DeviceSmall:
        if not self.is_alone:
            return self.put(self.total(np.ascontiguousarray(self.get(local))))
        self.total(local)
        return local
