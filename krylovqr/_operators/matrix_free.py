"""Users' own products as a linear map."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from .._backends import Backend, Tall, Terms, location
from .._backends.threads import users_blas
from .._space.reductions import Reductions
from .linear_map import LinearMap
from .protocol import Operator


class NoAdjoint(TypeError, NotImplementedError):
    """A user's operator offers no product with its adjoint."""


class MatrixFree(LinearMap):
    """A user's object with ``matvec`` or ``matmat``, under the name of the argument."""

    def __init__(self, source: Any, name: str, dtype: np.dtype | None) -> None:
        self.source, self.name, self.dtype, self.location = source, name, dtype, location(source)

    @property
    def shape(self) -> tuple[int, int]:
        return tuple(self.source.shape)

    def bind(self, backend: Backend, dtype: np.dtype, reductions: Reductions) -> Operator:
        return _Products(backend, self.source, self.name, reductions)

    def adjoint(self) -> "MatrixFree":
        source, name = self.source, self.name
        # SciPy's operator has these two attributes even if it was given no such function.
        given = (
            getattr(source, f"_CustomLinearOperator__r{p}_impl", 1) for p in ("matvec", "matmat")
        )
        if not (hasattr(source, "H") or hasattr(source, "rmatvec")) or all(
            f is None for f in given
        ):
            raise NoAdjoint(f"the transpose needs {name}.H, or needs {name} to have `rmatvec`")
        adjoint = source.H if hasattr(source, "H") else aslinearoperator(source).H
        return MatrixFree(adjoint, name, self.dtype)


class _Products(Operator):
    """The user's functions get copies, so they may keep or overwrite them."""

    def __init__(self, backend: Backend, source: Any, name: str, reductions: Reductions) -> None:
        super().__init__(backend)
        self.source, self.name, self.reductions = source, name, reductions
        self.on_host = location(source) == "cpu"
        self.takes_blocks = _has_block_product(source)

    def apply(self, X: Tall, out: Tall, alpha: complex = 1, terms: Terms = ()) -> None:
        with users_blas:
            product = self._product(self.backend.to_host(X) if self.on_host else X)
        self.backend.add(out, [(alpha, product), *terms])

    def _product(self, X: Tall) -> Tall:
        n, k = self.source.shape[0], X.shape[1]
        if self.takes_blocks and (k > 1 or not hasattr(self.source, "matvec")):
            return self._call(self.source.matmat, X)
        product = self.backend.empty((n, k), X.dtype)
        for j in range(k):
            product[:, j] = self._call(self.source.matvec, X[:, j])
        return product

    def _call(self, function: Any, argument: Tall) -> Tall:
        """A rank that fails goes on with zeros, as the others may await it in the next call."""
        try:
            return self._checked(function(argument.copy()), argument)
        except Exception as error:
            self.reductions.fail(error)
            return self.backend.zeros((self.source.shape[0], *argument.shape[1:]), argument.dtype)

    def _checked(self, result: Any, argument: Tall) -> Tall:
        result, shape = self.backend.asarray(result), (self.source.shape[0], *argument.shape[1:])
        is_column = result.size == shape[0] and argument.size == len(argument) and result.ndim <= 2
        if result.shape != shape and not is_column:
            raise ValueError(
                f"{self.name} returned shape {result.shape} for an input of shape {argument.shape}"
            )
        if result.dtype.kind == "c" and argument.dtype.kind != "c":
            raise TypeError(f"{self.name} returned complex values: give it a complex dtype")
        return result.astype(argument.dtype, copy=False).reshape(shape)


def _has_block_product(source: Any) -> bool:
    """Whether ``matmat`` is the user's, and not a library's loop over ``(n, 1)`` columns."""
    if hasattr(source, "_CustomLinearOperator__matmat_impl"):
        return source._CustomLinearOperator__matmat_impl is not None
    if not hasattr(source, "_matmat"):
        return hasattr(source, "matmat")
    owner = next(cls for cls in type(source).__mro__ if {"_matmat", "matmat"} & vars(cls).keys())
    if not owner.__module__.startswith(("scipy.", "cupyx.")):
        return True
    parts = [part for part in getattr(source, "args", ()) if hasattr(part, "_matmat")]
    return owner.__name__ != LinearOperator.__name__ and all(map(_has_block_product, parts))
