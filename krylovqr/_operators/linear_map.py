"""What matrices, users' operators and preconditioners all are."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._backends import Backend, Located
from .._space.reductions import Reductions
from .protocol import Operator


class LinearMap(Located):
    """A map that never changes, so that threads may share it. Binding makes it an `Operator`."""

    #: The working precision and the device that it asks for. A part of another map asks for none.
    dtype: Any = None
    location: str | None = None
    #: The communicator, if applying the map takes all of its processes.
    comm: Any = None
    #: Why CG and MINRES must refuse it as M, if they must.
    not_for_cg: str | None = None

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]:
        """The rows that this process holds of a product, and of the block that is multiplied."""

    @abstractmethod
    def bind(self, backend: Backend, dtype: np.dtype, reductions: Reductions) -> Operator:
        """The map on one backend's blocks, for one thread."""

    @abstractmethod
    def adjoint(self) -> "LinearMap":
        """The conjugate transpose."""

    @property
    def rows(self) -> int:
        return self.shape[0]

    @property
    def _location(self) -> str | None:  # type: ignore[override]
        return self.location


@dataclass(frozen=True, eq=False)
class Declared(LinearMap):
    """A preconditioner, with the dtype and the device of the matrix that it was built for."""

    map: LinearMap
    dtype: Any = None
    location: str | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.map.shape

    @property
    def not_for_cg(self) -> str | None:  # type: ignore[override]
        return self.map.not_for_cg

    def bind(self, backend: Backend, dtype: np.dtype, reductions: Reductions) -> Operator:
        return self.map.bind(backend, dtype, reductions)

    def adjoint(self) -> "Declared":
        return Declared(self.map.adjoint(), self.dtype, self.location)
