"""The small matrices that a queue holds on the device."""

from typing import Any

import numpy as np

from ..types import Small

NEGATIVE, ADJOINT, NONE = 1, 2, -1  # as in queue.cuh
#: At first there are so many slots, or as many as fill so many bytes.
FIRST_SLOTS, FIRST_BYTES = 64, 1 << 17


class Operand:
    """A stack of matrices in a slot, which is free again once nobody holds this."""

    __slots__ = ("code", "free", "host", "origin", "program", "quotient", "shape")

    def __init__(self, code: int, shape: tuple[int, ...], free: list[int] | None) -> None:
        self.code, self.shape, self.free = code, shape, free
        self.program: list[int] | None = None  # which computes it
        self.quotient: tuple[int, int] | None = None  # its numerator and denominator there
        self.origin: Operand | None = None  # if it is a view
        self.host: Small | None = None

    def __del__(self) -> None:
        if self.free is not None:
            self.free.append(self.code)

    def view(self, change: int) -> "Operand":
        """The NEGATIVE or the ADJOINT, which kernels take as they read."""
        view = Operand(self.code ^ change, self.shape, None)
        view.origin, view.program = self.origin or self, self.program
        if self.quotient and change == NEGATIVE:
            view.quotient = self.quotient[0] ^ NEGATIVE, self.quotient[1]
        return view


class Slots:
    """One array, so that a single transfer can fetch them all. It moves when it grows."""

    def __init__(self, cupy: Any, size: int, dtype: np.dtype) -> None:
        self.cupy, self.size, self.dtype = cupy, size, dtype
        count = max(FIRST_SLOTS, FIRST_BYTES // (size * dtype.itemsize))
        self.array = cupy.empty((count, size), dtype)
        self.used = 0
        self.free: list[int] = []
        self.mirror: np.ndarray | None = None
        self.fetches = 0  # since the last new slot that a kernel writes

    def for_result(self, shape: tuple[int, ...]) -> Operand:
        self.mirror, self.fetches = None, 0
        return Operand(self.free.pop() if self.free else self._unused(), shape, self.free)

    def put(self, C: Small) -> Operand:
        operand = Operand(self.free.pop() if self.free else self._unused(), C.shape, self.free)
        operand.host = np.array(C, self.dtype, order="C")
        self.array[operand.code // 4, : C.size].set(operand.host.ravel())
        return operand

    def get(self, operand: Operand) -> Small:
        """Who asks for a second matrix usually wants many, and so gets all."""
        origin = operand.origin or operand
        if origin.host is None:
            self.fetches += 1
            if self.fetches == 2:
                self.mirror = self.array[: self.used].get()
            slot = origin.code // 4
            row = self.array[slot].get() if self.mirror is None else self.mirror[slot].copy()
            origin.host = row[: np.prod(origin.shape)].reshape(origin.shape)
        C = origin.host.conj().mT if operand.code & ADJOINT else origin.host
        return -C if operand.code & NEGATIVE else C

    def _unused(self) -> int:
        if self.used == len(self.array):
            larger = self.cupy.empty((2 * self.used, self.size), self.dtype)
            larger[: self.used] = self.array
            self.array = larger
        self.used += 1
        return 4 * (self.used - 1)
