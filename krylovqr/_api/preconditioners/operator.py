"""A set-up as the ``LinearOperator`` of SciPy or CuPy that users hold."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ..._backends import backend_for, explains_memory
from ..._mpi import reductions_for
from ..._operators import Declared, LinearMap
from ..._space.reductions import Reductions
from ..arrays import is_matrix_free, working_dtype
from ..calls import interruptible
from ..operators import Ours


def _collective(name: str) -> Callable[..., Any]:
    """The base class's product, whose checks must fail on all ranks if they fail on one."""

    @interruptible
    @explains_memory
    def product(self: "_Preconditioner", x: Any) -> Any:
        lazy = is_matrix_free(x) or (name == "dot" and np.isscalar(x))  # these give an operator
        with reductions_for(None if lazy else self._method.comm).together():
            return getattr(super(_Preconditioner, self), name)(x)

    product.__name__, product.__doc__ = name, getattr(LinearOperator, name).__doc__
    return product


class _Preconditioner(Ours):
    """The methods that make SciPy's or CuPy's ``LinearOperator`` apply a `LinearMap`."""

    def __init__(
        self, method: LinearMap, shape: tuple[int, int], dtype: np.dtype, location: str | None
    ) -> None:
        super().__init__(dtype, shape)  # type: ignore[call-arg]
        self._method, self._location = method, location
        self._arguments = shape, dtype, location

    def __setstate__(self, state: dict[str, Any]) -> None:
        """The base class's fields change between releases of SciPy, so they are made anew."""
        _Preconditioner.__init__(self, state["_method"], *state["_arguments"])

    dot, __matmul__ = _collective("dot"), _collective("__matmul__")
    matvec, rmatvec = _collective("matvec"), _collective("rmatvec")
    matmat, rmatmat = _collective("matmat"), _collective("rmatmat")

    def _linear_map(self) -> LinearMap:
        return Declared(self._method, *self._arguments[1:])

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
                self._method.bind(backend, X.dtype, reductions).apply(X, out)
        return out

    def _matvec(self, x: Any) -> Any:
        """For a column (n, 1), or a vector or stack of them (…, n)."""
        return self._matmat(x if x.shape == (self._method.rows, 1) else x[..., None])

    def _adjoint(self) -> Any:
        return self._conjugate_transpose

    @functools.cached_property
    def _conjugate_transpose(self) -> Any:
        return type(self)(self._method.adjoint(), *self._arguments)


class Preconditioner(_Preconditioner, LinearOperator):
    """A preconditioner for a matrix on the host."""


@functools.cache
def _device_class() -> type:
    from cupyx.scipy.sparse.linalg import LinearOperator

    def pickled(self: _Preconditioner) -> tuple[Any, ...]:
        return _unpickled, (self._method, *self._arguments[:2])

    return type("Preconditioner", (_Preconditioner, LinearOperator), {"__reduce__": pickled})


def _unpickled(method: LinearMap, shape: tuple[int, int], dtype: np.dtype) -> Any:
    """A GPU's preconditioner. Where there is no GPU, it becomes one for the host."""
    try:
        backend_for("cuda")
    except (ImportError, RuntimeError):
        return Preconditioner(method, shape, dtype, "cpu")
    return _device_class()(method, shape, dtype, "cuda")


def linear_operator(method: LinearMap, A: LinearMap) -> Any:
    """``method`` as the ``LinearOperator`` of the library that holds A."""
    arguments = method, A.shape, A.dtype, A.location
    if A.location != "cuda":
        return Preconditioner(*arguments)
    if (
        A.comm is None and method.comm is None
    ):  # upload what the solvers use, on the set-up's stream
        method.bind(backend_for("cuda"), A.dtype, Reductions()).inexact()
    return _device_class()(*arguments)
