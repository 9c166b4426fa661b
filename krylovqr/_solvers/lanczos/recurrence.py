"""What a short recurrence offers to the code that runs it."""

from abc import ABC, abstractmethod
from typing import ClassVar, Generic, TypeVar

import numpy as np

from ..._backends import Tall
from ..._backends.queue import DeviceSmall, Queue
from ..._operators import Operator
from ..._operators.protocol import Scaled
from ..._space import Space
from ..result import Status
from .block_qr import BlockQr

Coefficients = TypeVar("Coefficients", bound=tuple)

#: M is rescaled if it is further from 1 than this power of the largest number, as sums square it.
SAFE_RANGE = 0.15


class Recurrence(ABC, Generic[Coefficients]):
    """One run from X = 0. Its tall state is in ``blocks``; the small is passed from step to step,
    as a (nested) named tuple of held matrices, so that the host can go back to any step."""

    #: What it says of the system if the small algebra breaks down.
    breakdown: ClassVar[Status]
    #: Whether a step begins with its QR, which can then wait until the queue asks for it.
    skips_qr: ClassVar[bool]
    #: Whether its inner products are the queue's, and it needs a Hermitian A and M.
    is_hermitian: ClassVar[bool] = True

    def __init__(
        self, space: Space, A: Operator, M: Operator | None, queue: Queue, qr: BlockQr
    ) -> None:
        self.space, self.A, self.M, self.queue, self.qr = space, A, M, queue, qr
        self.blocks: list[Tall] = []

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
    def witnesses(self, last: Coefficients) -> tuple[Tall, Tall, Tall]:
        """The latest search directions, the residuals' basis, and a block that is free."""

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
