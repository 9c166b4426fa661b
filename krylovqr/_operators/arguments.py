"""Turns users' arguments into checked ones, or raises an error that names the argument."""

import numbers
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from .._backends import explains_gpu_memory, location
from .foreign import native
from .protocol import Bindable


def is_sparse(value: Any) -> bool:
    """Whether ``value`` is a SciPy or CuPy sparse array or matrix."""
    return hasattr(value, "tocsr") and hasattr(value, "nnz")


def is_matrix_free(value: Any) -> bool:
    return hasattr(value, "matvec") or hasattr(value, "matmat")


@explains_gpu_memory
def checked_operator(value: Any, name: str) -> Any:
    """A square operator as it is, or a square matrix of finite numbers as CSR or a dense array."""
    if isinstance(value, Bindable):
        return value
    value = native(value, name, jax_to_host=True)
    if not is_sparse(value) and not is_matrix_free(value):
        value = checked_array(value, name, "a matrix, or have `shape` and `matvec` or `matmat`")
    shape = getattr(value, "shape", None)
    if shape is None:
        raise TypeError(f"{name} has no `shape`")
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ValueError(f"{name} must be square, not of shape {tuple(shape)}")
    if getattr(value, "dtype", None) is not None:
        _require_numbers(np.dtype(value.dtype), name)
    if is_sparse(value):
        return checked_csr(value, name)
    if not is_matrix_free(value):
        _require_finite(value, name)
    return value


def checked_csr(A: Any, name: str) -> Any:
    """A sparse matrix as CSR with finite values, and indices that the kernels may trust."""
    _require_numbers(A.dtype, name)
    if A.format in ("csr", "csc") and not _has_valid_indices(A):
        raise ValueError(f"{name} is corrupt: its `indptr` or `indices` are out of range")
    A = A.tocsr()
    _require_finite(A.data, name)
    return A


def checked_array(value: Any, name: str, expected: str = "an array of numbers") -> Any:
    """A dense array of numbers, on the device where ``value`` lives."""
    value = native(value, name, jax_to_host=True)
    if is_sparse(value):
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
    _require_numbers(value.dtype, name)
    return value


def working_dtype(*dtypes: Any) -> np.dtype:
    """The common type, with integers as float64; None stands for an operator that does not say."""
    known = [np.dtype(dtype) for dtype in dtypes if dtype is not None]
    return np.result_type(np.float32, *(np.float64 if t.kind in "biu" else t for t in known))


def checked_integer(value: Any, name: str, least: int, otherwise: str = "") -> int:
    """``otherwise`` names the other values that the argument accepts, for the error."""
    whole = isinstance(value, numbers.Integral) or (isinstance(value, float) and value.is_integer())
    if whole and not isinstance(value, bool) and value >= least:
        return int(value)
    error = ValueError if isinstance(value, numbers.Real | str) else TypeError
    wanted = f"an integer of at least {least}" + (f", or {otherwise}" if otherwise else "")
    raise error(f"{name} must be {wanted}, not {value!r}")


def integer_or_auto(value: Any, name: str, least: int) -> int | None:
    """None stands for ``"auto"``."""
    if isinstance(value, str) and value == "auto":
        return None
    return checked_integer(value, name, least, "'auto'")


def checked_tolerance(value: Any, name: str) -> float:
    if getattr(value, "shape", None) == ():
        value = value.item()
    if not isinstance(value, numbers.Real) or not float(value) >= 0:
        raise ValueError(f"{name} must be a real, non-negative number, not {value!r}")
    return float(value)


def checked_flag(value: Any, name: str) -> bool:
    if not isinstance(value, numbers.Integral | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def checked_choice(value: Any, name: str, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value


def checked_callback(value: Any) -> Any:
    if value is not None and not callable(value):
        raise TypeError(f"callback must be callable or None, not {value!r}")
    return value


def checked_seed(rng: Any) -> int:
    """A seed as it is, or one drawn from a generator."""
    if isinstance(rng, numbers.Integral) and int(rng) >= 0:
        return int(rng)
    try:
        return int(np.random.default_rng(rng).integers(2**63))
    except (TypeError, ValueError) as error:
        raise type(error)(f"rng must be a non-negative seed or a Generator, not {rng!r}") from None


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


def _require_numbers(dtype: np.dtype, name: str) -> None:
    if dtype.kind not in "biufc" or dtype.itemsize > (16 if dtype.kind == "c" else 8):
        raise TypeError(f"{name} must hold numbers of at most double precision, not {dtype}")


def _require_finite(values: Any, name: str) -> None:
    if not np.isfinite(values).all():
        raise ValueError(f"{name} contains NaN or Inf")


def _has_valid_indices(A: Any) -> bool:
    lines, length = A.shape if A.format == "csr" else A.shape[::-1]
    starts, stored = A.indptr, min(A.indices.size, A.data.size)
    if starts.size != lines + 1 or starts[0] != 0 or starts[-1] > stored:
        return False
    used = A.indices[: int(starts[-1])]
    in_range = used.size == 0 or (used.min() >= 0 and used.max() < length)
    return bool(in_range and (starts[1:] >= starts[:-1]).all())
