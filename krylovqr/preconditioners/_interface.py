"""What all preconditioners share: a `Setup` that binds to any backend, in a ``LinearOperator``."""

import functools
from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator

from .._backends import Backend, Tall, Terms, backend_for
from .._backends.arrays import index_type
from .._mpi import reductions_for
from .._operators import Bindable, Operator, SparseOperator
from .._operators.arguments import working_dtype
from .._space.reductions import Reductions
from ._input import MatrixInput


class Setup(ABC):
    """The outcome of a set-up: a linear map kept on the host, which threads may share."""

    #: The communicator, if applying the map takes all of its processes.
    comm: Any = None
    #: Why CG must refuse the map, if it must.
    not_for_cg: str | None = None

    @abstractmethod
    def bind(self, backend: Backend, dtype: np.dtype, reductions: Reductions) -> Operator:
        """The map on one backend's blocks, for one thread."""

    @abstractmethod
    def adjoint(self) -> "Setup":
        """The conjugate transpose."""


class Matrix(Setup):
    """A CSR matrix, converted once for each backend and dtype."""

    def __init__(self, csr: csr_array) -> None:
        self.csr = csr
        self.bound: dict[tuple[Backend, np.dtype], SparseOperator] = {}

    @classmethod
    def diagonal(cls, values: np.ndarray) -> Self:
        n = len(values)
        rows = np.arange(n + 1, dtype=index_type(n))
        return cls(csr_array((values, rows[:-1], rows), shape=(n, n)))

    def bind(self, backend: Backend, dtype: np.dtype, reductions: Reductions) -> Operator:
        key = backend, np.dtype(dtype)
        if key not in self.bound:  # threads that race here only repeat the work
            self.bound[key] = SparseOperator(backend, self.csr, np.dtype(dtype))
        return self.bound[key]

    def adjoint(self) -> "Matrix":
        return Matrix(self.csr.T.conj().tocsr())

    def __reduce__(self) -> tuple[type, tuple[csr_array]]:
        return Matrix, (self.csr,)


class Procedure(Operator):
    """An operator of several passes, which keeps its workspace between calls."""

    def __init__(self, backend: Backend) -> None:
        super().__init__(backend)
        self.blocks: dict[str, Tall] = {}

    @abstractmethod
    def run(self, B: Tall, X: Tall) -> None:
        """X = M·B."""

    def apply(self, X: Tall, out: Tall, alpha: complex = 1, terms: Terms = ()) -> None:
        if alpha == 1 and not terms:
            self.run(X, out)
        else:
            result = self.workspace("result", X)
            self.run(X, result)
            self.backend.add(out, [(alpha, result), *terms])

    def workspace(self, name: str, like: Tall, rows: int | None = None) -> Tall:
        shape = (len(like) if rows is None else rows, like.shape[1])
        if name not in self.blocks or self.blocks[name].shape != shape:
            self.blocks.pop(name, None)  # free the old block first
            self.blocks[name] = self.backend.empty(shape, like.dtype)
        return self.blocks[name]


class _Preconditioner(Bindable):
    """The methods that make SciPy's or CuPy's ``LinearOperator`` apply a `Setup`."""

    def __init__(
        self, method: Setup, shape: tuple[int, int], dtype: np.dtype, location: str | None
    ) -> None:
        super().__init__(dtype, shape)  # type: ignore[call-arg]
        self._method, self._location = method, location
        self._arguments = shape, dtype, location
        self._not_for_cg = method.not_for_cg

    @property
    def _local_rows(self) -> int:
        return self._arguments[0][0]

    def _bind(self, backend: Backend, dtype: np.dtype, reductions: Reductions) -> Operator:
        return self._method.bind(backend, dtype, reductions)

    def _matmat(self, X: Any) -> Any:
        reductions = reductions_for(self._method.comm)
        with reductions.together():
            backend = backend_for(M=self, X=X)
            widths, dtypes = zip(*reductions.gather((X.shape[1], X.dtype)), strict=True)
            if len(set(widths)) > 1:
                raise ValueError(f"the ranks disagree on the number of columns: {widths}")
            X = backend.asarray(X, working_dtype(self._arguments[1], *dtypes))
            out = backend.empty(X.shape, X.dtype)
            if X.shape[1]:
                self._bind(backend, X.dtype, reductions).apply(X, out)
        return out

    def _matvec(self, x: Any) -> Any:
        return self._matmat(x.reshape(len(x), 1))

    def _adjoint(self) -> Any:
        return self._conjugate_transpose

    @functools.cached_property
    def _conjugate_transpose(self) -> Any:
        return type(self)(self._method.adjoint(), *self._arguments)


class Preconditioner(_Preconditioner, LinearOperator):
    """A preconditioner for a matrix on the host."""


@functools.cache
def _device_class(base: type) -> type:
    return type("Preconditioner", (_Preconditioner, base), {})


def linear_operator(method: Setup, source: MatrixInput) -> Any:
    """``method`` as the ``LinearOperator`` of the library that holds A."""
    arguments = method, source.shape, source.dtype, source.location
    if source.location != "cuda":
        return Preconditioner(*arguments)
    import cupyx.scipy.sparse.linalg

    if source.comm is None:  # upload now, so that it is done on the stream of the set-up
        method.bind(backend_for("cuda"), source.dtype, source.reductions)
    return _device_class(cupyx.scipy.sparse.linalg.LinearOperator)(*arguments)
