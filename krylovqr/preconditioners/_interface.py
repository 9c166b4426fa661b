"""What all preconditioners share: a `Setup` that binds to any backend, in a ``LinearOperator``."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator

from .._backends import Backend, Tall, Terms, backend_for
from .._backends.arrays import index_type
from .._mpi import reductions_for
from .._mpi.halo import Halo, HaloOperator, PreparedHalo
from .._mpi.matrix import call_on
from .._mpi.shard import Shard
from .._operators import Bindable, Operator, SparseOperator, is_matrix_free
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

    @property
    def rows(self) -> int:
        return self.csr.shape[0]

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


class SpreadMatrix(Setup):
    """A matrix with entries that couple ranks."""

    def __init__(self, halo: Halo, cost: float, comm: Any) -> None:
        self.halo, self.cost, self.comm = halo, cost, comm
        self.prepared: dict[tuple[Backend, np.dtype], PreparedHalo] = {}

    @property
    def rows(self) -> int:
        return self.halo.diagonal.shape[0]

    def bind(self, backend: Backend, dtype: np.dtype, reductions: Any) -> Operator:
        key = backend, np.dtype(dtype)
        if key not in self.prepared:
            self.prepared[key] = PreparedHalo(self.halo, *key)
        return HaloOperator(self.prepared[key], reductions, self.cost)

    def adjoint(self) -> "Matrix | SpreadMatrix":
        with call_on(self.comm) as reductions:
            return stored(self.halo.joined(reductions).adjoint())

    def __reduce__(self) -> tuple[type, tuple[Halo, float, Any]]:
        return SpreadMatrix, (self.halo, self.cost, self.comm)


def stored(shard: Shard) -> Matrix | SpreadMatrix:
    """A set-up's matrix, as it is kept. If no rank has ghosts, it needs no messages."""
    reductions = shard.reductions
    rows, ghosts = reductions.sum(np.array([shard.rows, len(shard.ghosts)]))
    if not ghosts:
        return Matrix(shard.local)
    return SpreadMatrix(Halo(shard), shard.entries / rows, reductions.comm)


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

    def workspace(self, name: str, like: Tall, rows: int | None = None, dtype: Any = None) -> Tall:
        shape = (len(like) if rows is None else rows, like.shape[1])
        if name not in self.blocks or self.blocks[name].shape != shape:
            self.blocks.pop(name, None)  # free the old block first
            self.blocks[name] = self.backend.empty(shape, dtype or like.dtype)
        return self.blocks[name]


def _collective(name: str) -> Callable[..., Any]:
    """The base class's product, whose checks must fail on all ranks if they fail on one."""

    def product(self: "_Preconditioner", x: Any) -> Any:
        lazy = is_matrix_free(x) or (name == "dot" and np.isscalar(x))  # these give an operator
        with reductions_for(None if lazy else self._method.comm).together():
            return getattr(super(_Preconditioner, self), name)(x)

    product.__name__, product.__doc__ = name, getattr(LinearOperator, name).__doc__
    return product


class _Preconditioner(Bindable):
    """The methods that make SciPy's or CuPy's ``LinearOperator`` apply a `Setup`."""

    def __init__(
        self, method: Setup, shape: tuple[int, int], dtype: np.dtype, location: str | None
    ) -> None:
        super().__init__(dtype, shape)  # type: ignore[call-arg]
        self._method, self._location = method, location
        self._arguments = shape, dtype, location
        self._not_for_cg = method.not_for_cg

    def __setstate__(self, state: dict[str, Any]) -> None:
        """The base class's fields change between releases of SciPy, so they are made anew."""
        _Preconditioner.__init__(self, state["_method"], *state["_arguments"])

    dot, __matmul__ = _collective("dot"), _collective("__matmul__")
    matvec, rmatvec = _collective("matvec"), _collective("rmatvec")
    matmat, rmatmat = _collective("matmat"), _collective("rmatmat")

    @property
    def _local_rows(self) -> int:
        return self._arguments[0][0]

    def _bind(self, backend: Backend, dtype: np.dtype, reductions: Reductions) -> Operator:
        return self._method.bind(backend, dtype, reductions)

    def _matmat(self, X: Any) -> Any:
        if X.ndim > 2:  # a stack of blocks (…, n, k), which SciPy allows from 1.18 on
            columns = np.moveaxis(X, -2, 0)
            out = self._matmat(columns.reshape(len(columns), math.prod(columns.shape[1:])))
            return np.moveaxis(out.reshape(columns.shape), 0, -2)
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
        """For a column (n, 1), or a vector or stack of them (…, n)."""
        return self._matmat(x if x.shape == (self._local_rows, 1) else x[..., None])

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

    if source.comm is None:  # upload both precisions now, on the stream of the set-up
        method.bind(backend_for("cuda"), source.dtype, source.reductions).inexact()
    return _device_class(cupyx.scipy.sparse.linalg.LinearOperator)(*arguments)
