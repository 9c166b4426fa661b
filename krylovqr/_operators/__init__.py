"""Whatever a user passes as A or M, as something that maps one block into another."""

from typing import Any

import numpy as np

from .._backends import Backend
from .._space.reductions import Reductions
from .arguments import is_matrix_free, is_sparse
from .matrices import DenseOperator, SparseOperator
from .matrix_free import MatrixFreeOperator
from .protocol import Bindable, Operator

__all__ = ["Bindable", "Operator", "SparseOperator", "bind", "is_matrix_free", "is_sparse"]


def bind(
    source: Any, name: str, backend: Backend, dtype: np.dtype, reductions: Reductions
) -> Operator:
    """The `Operator` for a checked argument."""
    if isinstance(source, Bindable):
        return source._bind(backend, dtype, reductions)
    if is_sparse(source):
        return SparseOperator(backend, source.tocsr(), dtype)
    if is_matrix_free(source):
        return MatrixFreeOperator(backend, source, name, reductions)
    return DenseOperator(backend, source, dtype)
