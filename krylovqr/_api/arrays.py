"""Checks users' dense arrays, and sparse ones that stand for them."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._backends import location, on_host
from .._operators import LinearMap
from .foreign import native
from .indices import require_valid_indices


def is_sparse(value: Any) -> bool:
    """Whether ``value`` is a SciPy or CuPy sparse array or matrix."""
    return hasattr(value, "tocsr") and hasattr(value, "format")


def is_matrix_free(value: Any) -> bool:
    return hasattr(value, "matvec") or hasattr(value, "matmat")


def checked_array(value: Any, name: str, expected: str = "an array of numbers") -> Any:
    """A dense array of numbers, on the device where ``value`` lives."""
    value = native(value, name, jax_to_host=True)
    if is_sparse(value):
        require_valid_indices(value, name)
        value = value.toarray()
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries: fill them first")
    if location(value) != "cuda":
        refusal = TypeError(f"{name} must be {expected}; this {_type_name(value)} is not")
        if not _is_array_like(value):
            raise refusal
        try:
            array = np.asarray(value)
        except ValueError as error:
            raise ValueError(f"{name} must be {expected}: {error}") from None
        if array.dtype.kind == "O":
            raise refusal
        value = array
    require_numbers(value.dtype, name)
    return value


def checked_vectors(V: Any, name: str, A: LinearMap) -> np.ndarray | None:
    """Near-null vectors of A, as a copy in double precision. One rank's part may be zero."""
    if V is None:
        return None
    n, dtype, V = A.rows, np.promote_types(A.dtype, float), on_host(checked_array(V, name))
    if V.dtype.kind not in "biuf" + dtype.kind:
        raise TypeError(f"{name} must hold numbers, and real ones if A is real, not {V.dtype}")
    if V.ndim not in (1, 2) or len(V) != n or 0 in V.shape[1:]:
        raise ValueError(f"{name} must have shape ({n},) or ({n}, m), not {V.shape}")
    if not np.isfinite(V).all() or (n and A.comm is None and not V.any()):
        raise ValueError(f"{name} must be finite and not zero")
    return np.array(V[:, None] if V.ndim == 1 else V, dtype, order="C")


def working_dtype(*dtypes: Any) -> np.dtype:
    """The common type, with integers as float64; None stands for an operator that does not say."""
    known = [np.dtype(dtype) for dtype in dtypes if dtype is not None]
    return np.result_type(np.float32, *(np.float64 if t.kind in "biu" else t for t in known))


def _is_array_like(value: Any) -> bool:
    """NumPy would walk anything else that has a length, entry by entry, however large it is."""
    protocols = ("__array__", "__array_interface__", "__array_struct__")
    if isinstance(value, Sequence | numbers.Number) or any(hasattr(value, p) for p in protocols):
        return True
    try:
        memoryview(value)
    except TypeError:
        return False
    return True


def _type_name(value: Any) -> str:
    package, kind = type(value).__module__.partition(".")[0], type(value).__name__
    return kind if package in ("builtins", "__main__") else f"{kind} of {package}"


def require_numbers(dtype: np.dtype, name: str) -> None:
    if dtype.kind not in "biufc" or dtype.itemsize > (16 if dtype.kind == "c" else 8):
        raise TypeError(f"{name} must hold numbers of at most double precision, not {dtype}")


def require_finite(values: Any, name: str) -> None:
    if not np.isfinite(values).all():
        raise ValueError(f"{name} contains NaN or Inf")
