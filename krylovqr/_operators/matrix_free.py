"""Users' own products as operators."""

from typing import Any

from scipy.sparse.linalg import LinearOperator

from .._backends import Backend, Tall, Terms, location
from .._backends.threads import users_blas
from .._space.reductions import Reductions
from .protocol import Operator


class MatrixFreeOperator(Operator):
    """A user's ``matvec`` or ``matmat``. It gets copies, so it may keep or overwrite them."""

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
        n, k = X.shape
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
            return self.backend.zeros(argument.shape, argument.dtype)

    def _checked(self, result: Any, argument: Tall) -> Tall:
        result = self.backend.asarray(result)
        if result.shape != argument.shape and not (
            result.size == argument.size == len(argument) and result.ndim <= 2
        ):
            raise ValueError(
                f"{self.name} returned shape {result.shape} for an input of shape {argument.shape}"
            )
        if result.dtype.kind == "c" and argument.dtype.kind != "c":
            raise TypeError(f"{self.name} returned complex values: give it a complex dtype")
        return result.astype(argument.dtype, copy=False).reshape(argument.shape)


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
