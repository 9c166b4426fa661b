"""The queue on a GPU: its state stays there, and only `synchronize` and `get` wait.

Small algebra is collected into a program for algebra.cu, and launched once a pass needs a result.
Updates of blocks are collected into one pass of passes.cu.
"""

import struct
from collections.abc import Callable
from typing import Any

import numpy as np

from ..queue import BASIS_RANGE, Elimination, HermitianMap, Limits, Passes, Progress, Queue
from ..types import Small, Tall
from .kernels import BLOCK, MOST_UPDATES, PROGRAM_WORDS, THREADS, Kernels
from .layout import by_value, require_block
from .slots import ADJOINT, NEGATIVE, NONE, Operand, Slots
from .tiling import Sweeps, pieces

#: An `Operand`, which stands for the reference's ``DeviceSmall``.
DeviceSmall = Any

MULTIPLY, RATIO, CHOLESKY, ELIMINATE, TRACK = range(5)  # as in algebra.cu
MARKS = 3  # numbers in queue.cuh's struct of that name
#: Steps between synchronizations. Those issued after a halt waste the host's time, so the number
#: doubles while none halts, and falls back to what was taken when one does.
FIRST_DEPTH, MOST_DEPTH = 8, 32
#: An operator other than a matrix runs on after a halt, and so wastes the device's time too. Then
#: only the steps are issued that the last rate of convergence predicts: at first, this many.
FIRST_FORECAST = 4

QUEUE = struct.Struct("4Pdq2i")
UPDATES, UPDATE = struct.Struct("q4i2Pq"), struct.Struct("3P2i")
PROGRAM = struct.Struct(f"4d{2 + PROGRAM_WORDS}i")


class CudaQueue(Queue):
    """For one process, and groups whose b² entries fit a thread block; MINRES's need b = 1."""

    def __init__(
        self,
        backend: Passes,
        kernels: Kernels,
        limits: Limits,
        total: Callable[[Small], Small],
        dtype: np.dtype,
    ) -> None:
        super().__init__(backend, limits, total)
        self.kernels, self.cupy, self.dtype = kernels, kernels.cupy, dtype
        self.wide = np.promote_types(dtype, np.float64)
        self.round, self.depth = 0, FIRST_DEPTH
        self.forecast, self.ignores_halts = FIRST_FORECAST, False
        self.program: list[int] = []
        self.updates: list[bytes] = []
        self.in_use: list[object] = []  # by the program and the updates
        self.rows, self.is_mid_step = 0, False
        self.sums = 0  # over the rows, in the current step

    def watch(self, scales: np.ndarray, targets: np.ndarray, estimates: np.ndarray) -> None:
        """The first call is for the most columns."""
        self._flush()
        self.groups, self.b = scales.shape
        self.k, self.shape = scales.size, (self.groups, self.b, self.b)
        if not self.round:
            self.slots = Slots(self.cupy, self.k * self.b, self.wide)
        self.sweeps = Sweeps.over(self.k, b=self.b)
        self.most_shares = pieces(self.kernels.device.resident_blocks, self.sweeps.tiles)
        self.partial = self.cupy.empty((0, THREADS), self.wide)  # a row for each thread block
        self.arrivals = self.cupy.zeros(self.sweeps.tiles, np.uint32)
        self.state = self.cupy.empty(MARKS + (4 + MOST_DEPTH) * self.k, np.float64)
        first = np.concatenate([[0] * MARKS, scales, targets, np.zeros(self.k), estimates], None)
        self.state[: len(first)].set(first)
        self.estimates = estimates.flatten()
        self._begin_round()

    def synchronize(self) -> Progress:
        self._flush()
        state = self.state[: MARKS + (4 + len(self.sums_by_step)) * self.k].get()
        (halted, degraded, steps), rows = state[:MARKS].tolist(), state[MARKS:].reshape(-1, self.k)
        scales, targets, broken, estimates, *log = rows
        taken = min(int(steps), len(log))
        for _ in range(sum(self.sums_by_step[:taken])):
            self.total(state[:0])  # which, for one process, only counts
        self.depth = taken if halted == self.round else min(max(self.depth, 2 * taken), MOST_DEPTH)
        if self.ignores_halts and taken:
            self.forecast = _steps_to(targets, self.estimates, estimates, taken, scales != 0)
        self.estimates = estimates
        events = broken == self.round, degraded == self.round
        self._begin_round()
        return Progress(rows[4 : 4 + taken], scales != 0, *events)

    def put(self, C: Small) -> DeviceSmall:
        return self.slots.put(C)

    def get(self, C: DeviceSmall) -> Small:
        self._flush()
        return self.slots.get(C)

    # Passes over tall blocks

    def apply(self, A: HermitianMap, X: Tall, out: Tall) -> None:
        self._product(A, X, out, None)
        self.is_mid_step = True

    def apply_inner(self, A: HermitianMap, X: Tall, out: Tall) -> DeviceSmall:
        result = self._sum()
        self._product(A, X, out, result)
        return result

    def inner(self, U: Tall, V: Tall) -> DeviceSmall:
        result = self._sum()
        self._launch_updates(U, V, result)
        return result

    def subtract_gram(self, W: Tall, C: DeviceSmall, V: Tall) -> DeviceSmall:
        self._update(W, C.view(NEGATIVE), V, V)
        return self.inner(V, V)

    def advance(self, X: Tall, S: Tall, Z: Tall, step: DeviceSmall, beta: DeviceSmall) -> None:
        self._update(S, step, X, X)
        self._update(S, beta, S, Z)
        self._launch_updates()

    def combine(self, V: Tall, C: DeviceSmall, out: Tall, add: Tall | None = None) -> None:
        """From a step's `apply` to its `track` nobody else reads the blocks, so this can wait."""
        self._update(V, C, out, add)
        if not self.is_mid_step:
            self._launch_updates()

    # Small algebra

    def negative(self, C: DeviceSmall) -> DeviceSmall:
        return C.view(NEGATIVE)

    def adjoint(self, C: DeviceSmall) -> DeviceSmall:
        return C.view(ADJOINT)

    def multiply(self, left: DeviceSmall, right: DeviceSmall) -> DeviceSmall:
        return self._compute(MULTIPLY, (left, right))[0]

    def ratio(self, denominator: DeviceSmall, numerator: DeviceSmall) -> DeviceSmall:
        """A pass can divide two numbers itself, and need not wait for the program."""
        [ratio] = self._compute(RATIO, (denominator, numerator))
        if self.b == 1 and not (self._is_pending(denominator) or self._is_pending(numerator)):
            ratio.quotient = numerator.code, denominator.code
        return ratio

    def cholesky(self, G: DeviceSmall) -> tuple[DeviceSmall, DeviceSmall]:
        self._require_single_columns()
        R, inverse = self._compute(CHOLESKY, (G,), 2)
        return R, inverse

    def eliminate(self, before: Elimination, alpha: DeviceSmall, beta: DeviceSmall) -> Elimination:
        self._require_single_columns()
        results: list[Any] = self._compute(ELIMINATE, (*before[3:], alpha, beta), len(before))
        return Elimination(*results)

    def track(self, step: DeviceSmall, sigma: DeviceSmall, G: DeviceSmall) -> DeviceSmall:
        [scaled] = self._compute(TRACK, (step, sigma, G))
        self._flush()
        self.sums_by_step.append(self.sums)
        self.sums, self.is_mid_step = 0, False
        depth = min(self.depth, self.forecast) if self.ignores_halts else self.depth
        self.must_synchronize = len(self.sums_by_step) >= depth
        return scaled

    def _begin_round(self) -> None:
        self.round += 1
        self.sums_by_step: list[int] = []
        self.sums, self.must_synchronize = 0, False
        self.described: Any = None  # the array of slots that ``description`` points to

    def _argument(self) -> np.ndarray:
        """The ``Queue`` of queue.cuh."""
        if self.described is not self.slots.array:
            self.described = self.slots.array
            arrays = self.state, self.described, self.partial, self.arrivals
            numbers = self.round, self.slots.size, self.k, self.b
            self.description = by_value(QUEUE.pack(*(a.data.ptr for a in arrays), *numbers))
        return self.description

    def _sum(self) -> Operand:
        self.sums += 1
        return self.slots.for_result(self.shape)

    def _compute(self, operation: int, inputs: tuple, count: int = 1) -> list[Operand]:
        if len(self.program) + 2 + len(inputs) + count > PROGRAM_WORDS:
            self._launch_program()
        results = [self.slots.for_result(self.shape) for _ in range(count)]
        for result in results:
            result.program = self.program
        operands = [*inputs, *results]
        self.program += operation, len(operands), *[operand.code for operand in operands]
        self.in_use += operands
        return results

    def _is_pending(self, C: Operand) -> bool:
        return C.program is self.program

    def _update(self, V: Tall | None, C: Operand | None, out: Tall, add: Tall | None) -> None:
        if len(self.updates) == MOST_UPDATES:
            self._launch_updates()
        coefficient = (C.code if C else NONE), NONE
        if C and self._is_pending(C):
            if C.quotient:
                coefficient = C.quotient
            else:
                self._launch_program()
        self.rows = len(out)
        addresses = self._address(V), self._address(add), self._address(out)
        self.updates.append(UPDATE.pack(*addresses, *coefficient))
        self.in_use += V, add, out, C

    def _address(self, block: Any) -> int:
        if block is None:
            return 0
        require_block(block, (self.rows, self.k), self.dtype)
        return block.data.ptr

    def _launch_updates(
        self, U: Tall | None = None, V: Tall | None = None, result: Operand | None = None
    ) -> None:
        if not self.updates:
            if U is None:
                return
            self.rows = len(U)
        inner = self._address(U), self._address(V), result.code if result else NONE
        head = UPDATES.pack(self.rows, *self.sweeps, len(self.updates), *inner)
        work = head + b"".join(self.updates).ljust(MOST_UPDATES * UPDATE.size, b"\0")
        grid = self._grid(self.sweeps, pieces(self.rows, self.sweeps.height))
        self.kernels["update", self.dtype](grid, BLOCK, (self._argument(), by_value(work)))
        self.updates = []
        if not self.program:
            self.in_use.clear()

    def _product(self, A: HermitianMap, X: Tall, out: Tall, result: Operand | None) -> None:
        self._launch_updates()
        matrix = A.matrix
        if matrix is None:  # it knows nothing of halts, so it must not write to ``out``
            self.ignores_halts = True
            image = self.cupy.empty_like(out)
            A.apply(X, image)
            self._update(None, None, out, image)
            return self._launch_updates(*((X, out, result) if result else ()))
        require_block(X, (matrix.shape[1], self.k), self.dtype)
        require_block(out, X.shape, self.dtype)
        sweeps, count, arguments = matrix.launch_for(self.k, self.b)
        grid = self._grid(sweeps, count)
        own = matrix.pieces_times(X), X, out, self._argument(), result.code if result else NONE
        kernel = matrix.kernel("product_inner", self.dtype)
        kernel(grid, BLOCK, arguments + own)

    def _grid(self, sweeps: Sweeps, count: int) -> tuple[int]:
        """Each block leaves up to b sweeps' worth of sums, so it takes at least as many sweeps."""
        blocks = sweeps.tiles * max(min(count // self.b, self.most_shares), 1)
        if blocks > len(self.partial):
            self.partial, self.described = self.cupy.empty((blocks, THREADS), self.wide), None
        return (blocks,)

    def _launch_program(self) -> None:
        if words := self.program:
            padding = [0] * (PROGRAM_WORDS - len(words))
            numbers = *self.limits, *BASIS_RANGE, len(self.sums_by_step), len(words)
            program = by_value(PROGRAM.pack(*numbers, *words, *padding))
            self.kernels["algebra", self.wide]((1,), BLOCK, (self._argument(), program))
            self.program = []

    def _flush(self) -> None:
        self._launch_updates()
        self._launch_program()
        self.in_use.clear()

    def _require_single_columns(self) -> None:
        if self.b > 1:
            raise ValueError(f"a GPU queues MINRES for single columns, not for groups of {self.b}")


def _steps_to(
    targets: np.ndarray, before: np.ndarray, now: np.ndarray, steps: int, live: np.ndarray
) -> int:
    """Until the last live column meets its target, if each goes on as in the last ``steps``."""
    with np.errstate(all="ignore"):
        needed = steps * np.log(now / targets) / np.log(before / now)
    needed = np.where(needed >= 0, needed, MOST_DEPTH)  # a column that does not gain
    return int(min(needed[live].max(initial=1), MOST_DEPTH))
