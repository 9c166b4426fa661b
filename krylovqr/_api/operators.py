"""Turns whatever a user passes as a matrix or an operator into a linear map."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy.sparse import coo_array, csr_array

from .._backends import Located, location
from .._backends.arrays import index_type
from .._matrix import Matrix
from .._matrix.csr import canonical
from .._operators import LinearMap, MatrixFree
from .arrays import (
    checked_array,
    is_matrix_free,
    is_sparse,
    require_finite,
    require_numbers,
    working_dtype,
)
from .foreign import native
from .indices import require_valid_indices


class Ours(Located, ABC):
    """A public object that stands for a linear map. Users hold it, so its methods are private."""

    @abstractmethod
    def _linear_map(self) -> LinearMap: ...


def checked_map(value: Any, name: str, *, copy: bool = False) -> LinearMap:
    """A matrix of finite numbers, or an operator, of any shape.

    A matrix may share the user's arrays, which it cannot write to, unless it is to be a ``copy``.
    """
    if isinstance(value, Ours):
        return value._linear_map()
    value = native(value, name, jax_to_host=True)
    if not is_sparse(value) and not is_matrix_free(value):
        value = checked_array(value, name, "a matrix, or have `shape` and `matvec` or `matmat`")
    shape, dtype = getattr(value, "shape", None), getattr(value, "dtype", None)
    if shape is None:
        raise TypeError(f"{name} has no `shape`")
    if len(shape) != 2:
        raise ValueError(f"{name} must be 2-D, as a square matrix is, not of shape {tuple(shape)}")
    if dtype is not None:
        require_numbers(np.dtype(dtype), name)
    if is_sparse(value):
        return Matrix(canonical_csr(value, name, copy))
    if is_matrix_free(value):
        return MatrixFree(value, name, working_dtype(dtype))
    require_finite(value, name)
    return Matrix(_read_only(value.astype(working_dtype(dtype), copy=copy)))


def checked_square(value: Any, name: str, *, copy: bool = False) -> LinearMap:
    A = checked_map(value, name, copy=copy)
    if A.shape[0] != A.shape[1]:
        advice = ": for least squares, use krylovqr.lstsq" if name == "A" else ""
        raise ValueError(f"{name} must be square, not of shape {A.shape}{advice}")
    return A


def with_entries(A: LinearMap, method: str) -> Matrix:
    if not isinstance(A, Matrix):
        kind = type(A.source).__name__ if isinstance(A, MatrixFree) else "preconditioner"
        raise TypeError(
            f"{method} needs the entries of A, which a {kind} does not give. Pass a sparse or "
            "dense matrix, or use chebyshev, which needs only products"
        )
    return A


def require_spread(A: LinearMap, comm: Any) -> None:
    if comm is not None and isinstance(A, Matrix) and A.comm is None:
        raise TypeError(
            "comm is for a matrix-free A: with comm, A must be a DistributedMatrix or a "
            "matrix-free operator"
        )


def canonical_csr(given: Any, name: str, copy: bool = False) -> Any:
    """CSR of a working dtype. On the host it is the same however the matrix was stored."""
    require_valid_indices(given, name)
    dtype = working_dtype(given.dtype)
    if (
        given.format == "coo" and location(given) == "cpu"
    ):  # tocsr adds duplicates in their own type
        values = given.data.astype(np.promote_types(dtype, float), copy=False)
        given = coo_array((values, given.coords), given.shape)
    A = given.tocsr()
    copy = copy and given.format == "csr"  # any other has just been copied
    if location(A) == "cuda":
        require_finite(A.data, name)
        return A.copy() if copy else A
    entries = int(A.indptr[-1])
    index = index_type(entries, *A.shape)
    parts = (A.data[:entries], dtype), (A.indices[:entries], index), (A.indptr, index)
    # A new object, since the user's may remember a format that its arrays no longer have.
    with np.errstate(over="ignore"):
        A = csr_array(tuple(_read_only(np.require(*part, ["C", "A"])) for part in parts), A.shape)
        if copy or not (A.has_canonical_format and A.data.all()):
            A = canonical(A)
    require_finite(A.data, name)
    return A


def _read_only(array: Any) -> Any:
    """A view through which a slip raises, where the library has such views."""
    if isinstance(array, np.ndarray):
        array = array.view()
        array.flags.writeable = False
    return array
