"""What a short recurrence offers to the code that runs it."""

from abc import ABC, abstractmethod
from typing import ClassVar, Generic, TypeVar

import numpy as np

from ..._backends import Tall
from ..._backends.queue import DeviceSmall, Queue
from ..._operators.protocol import Scaled
from ..iterate import Iterate
from ..result import Status
from ..system import System
from .block_qr import BlockQr

Coefficients = TypeVar("Coefficients", bound=tuple)

#: Sums square M's size, so M is rescaled unless 1/L < ‖M‖ < L = (the largest number)^SAFE_RANGE.
SAFE_RANGE = 0.15


class Recurrence(ABC, Generic[Coefficients]):
    """One run from X = 0. Its tall state is in ``blocks``; the small is passed from step to step,
    as a (nested) named tuple of small device matrices, so that the host can go back to any step."""

    #: What it says of the system if the small algebra breaks down.
    breakdown: ClassVar[Status]
    #: Whether a step begins with its QR, which can then wait until the queue asks for it.
    skips_qr: ClassVar[bool]
    #: Whether its inner products are the queue's, and it needs a Hermitian A and M.
    is_hermitian: ClassVar[bool] = True

    def __init__(self, system: System, iterate: Iterate, queue: Queue, qr: BlockQr) -> None:
        """``system`` has the operators of its steps, which may be cheaper than the iterate's."""
        self.system, self.space, self.iterate = system, system.space, iterate
        self.A, self.M = system.A.operator, system.M and system.M.operator
        self.queue, self.qr = queue, qr
        self.blocks: list[Tall] = []
        self.has_given_up = False

    @abstractmethod
    def start(self, V: Tall, X: Tall, sigma: DeviceSmall, G: DeviceSmall) -> Coefficients:
        """Take the first step, from the residuals V·σ with G = VᴴV. V and X become its own."""

    @abstractmethod
    def step(self, last: Coefficients) -> Coefficients:
        """Take another. Its last operation is the queue's ``track``."""

    @abstractmethod
    def solution(self, last: Coefficients, out: Tall) -> None:
        """Write the solution so far. ``out`` may be the X that `start` was given."""

    @abstractmethod
    def definite_forms(self, last: Coefficients) -> tuple[DeviceSmall, ...]:
        """VᴴMV, which must be positive; and SᴴAS, if the method needs that to keep one sign."""

    @abstractmethod
    def test_vectors(self, last: Coefficients) -> tuple[Tall, Tall, Tall]:
        """The latest search directions, the residuals' basis, and a block that is free."""

    def spare(self, last: Coefficients) -> Tall:
        """A free block that `solution` can write to."""
        return self.test_vectors(last)[-1]

    def steps_to_review(self, steps: int) -> int:
        """How many more may follow so many steps, before `reviewed` must see the state."""
        return self.system.maxiter

    def reviewed(
        self, last: Coefficients, steps: int, live: np.ndarray, residual: float
    ) -> Coefficients:
        """The state to go on from. ``residual`` is the slowest live column's relative one."""
        return last

    def block(self, like: Tall) -> Tall:
        return self.space.backend.empty(like.shape, like.dtype)

    def precondition(self, V: Tall, G: DeviceSmall, scratch: Tall) -> tuple[Tall, DeviceSmall]:
        """Z = M·V and VᴴZ, given G = VᴴV."""
        if self.M is None:
            return V, G
        return scratch, self.queue.apply_inner(self.M, V, scratch)

    def first_preconditioning(self, V: Tall, G: DeviceSmall, out: Tall) -> DeviceSmall:
        """The same into ``out``. M is brought to a positive sign and a safe scale, for good."""
        if self.M is None:
            self.space.backend.copy(V, out)
            return G
        rho = self.M.apply_inner(V, out, self.queue.groups)
        rho = self.space.reductions.sum(rho)
        forms = rho.diagonal(0, 1, 2).real
        size = float(forms.flat[np.abs(forms).argmax()])
        safe = float(np.finfo(V.dtype).max) ** SAFE_RANGE
        if 0 < abs(size) < np.inf and not 1 / safe < size < safe:
            self.M = Scaled(self.M, 1 / size)
            self.space.backend.add(out, [(1 / size, out)])
            rho = rho / size
        return self.queue.put(rho)

    def narrow(self, columns: np.ndarray) -> None:
        """Keep these columns alone, one block at a time to bound the memory."""
        for i in range(len(self.blocks)):
            self.blocks[i] = self.space.take(self.blocks[i], columns)
