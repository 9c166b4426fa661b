"""Other libraries' arrays as those of NumPy, SciPy and CuPy, and back again.

An array is known by the package of its class, so no library is imported that the user has not.
Memory is shared wherever the type and the device allow it.
"""

import functools
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from .._backends import location, on_host
from .._backends.cuda import cuda_backend

_DLPACK_CUDA = (2, 13)  # kDLCUDA and kDLCUDAManaged
#: Each library's base classes of arrays, as (package, class).
_LIBRARIES = {
    "torch": {("torch", "Tensor")},
    "jax": {("jax", "Array"), ("jax", "JAXSparse"), ("jax", "Tracer"), ("jaxlib", "ArrayImpl")},
    "sparse": {("sparse", "SparseArray")},
    "pandas": {("pandas", "DataFrame"), ("pandas", "Series"), ("pandas", "ExtensionArray")},
}
_DIFFERENTIABLE = "That works only for A and B in krylovqr.solve, and for B in a Solver's solves."


def native(value: Any, name: str, *, jax_to_host: bool = False) -> Any:
    """A foreign array as a NumPy, SciPy or CuPy one where it lives; anything else as it is.

    With ``jax_to_host``, JAX's arrays leave their GPU, as they do under `numpy.asarray`.
    """
    match library_of(value):
        case "torch":
            return _from_torch(value, name)
        case "jax":
            return _from_jax(value, name, np.asarray if jax_to_host else shared)
        case "sparse":
            return _from_pydata(value, name)
        case "pandas":
            return _from_pandas(value, name)
        case "dlpack":
            return shared(value)
    return value


def like(X: Any, B: Any) -> Any:
    """The dense NumPy or CuPy array X, of B's shape, in B's library and on B's device.

    X is returned as it is if that library has no dense arrays of its own, or is not known.
    """
    match library_of(B):
        case "torch":
            torch = sys.modules["torch"]
            tensor = torch.from_dlpack(X) if location(X) == "cuda" else torch.from_numpy(X)
            return tensor.to(B.device)
        case "jax":
            return _to_jax(X, B)
        case "pandas" if B.ndim == 2:
            return sys.modules["pandas"].DataFrame(on_host(X), B.index, B.columns, copy=False)
        case "pandas" if hasattr(type(B), "index"):
            return sys.modules["pandas"].Series(on_host(X), B.index, name=B.name, copy=False)
        case "dlpack" if hasattr(B, "__array_namespace__"):
            xp = B.__array_namespace__()
            return xp.asarray(xp.from_dlpack(X), device=B.device)
    return X


def library_of(value: Any) -> str | None:
    """The library of a foreign array. Its other objects, such as operators, belong to none."""
    kind: Any = type(value)
    if library := _library_of_type(kind):
        return library
    return "dlpack" if location(value) is None and hasattr(kind, "__dlpack__") else None


@functools.lru_cache
def _library_of_type(kind: Any) -> str | None:
    classes = {(cls.__module__.partition(".")[0], cls.__name__) for cls in kind.__mro__}
    return next((library for library, bases in _LIBRARIES.items() if classes & bases), None)


def is_tracked(value: Any) -> bool:
    """Whether PyTorch or JAX is differentiating, batching or compiling what is done with it."""
    match library_of(value):
        case "torch":
            torch = sys.modules["torch"]
            unwrap = getattr(torch.func, "debug_unwrap", None)  # older releases lack it
            return (
                (value.requires_grad and torch.is_grad_enabled())
                or (unwrap is not None and unwrap(value) is not value)
                or (
                    value.layout == torch.strided  # no other can have a tangent
                    and torch.autograd.forward_ad.unpack_dual(value).tangent is not None
                )
            )
        case "jax":
            jax = sys.modules["jax"]
            return any(
                isinstance(leaf, jax.core.Tracer) for leaf in jax.tree_util.tree_leaves(value)
            )
    return False


def shared(array: Any) -> Any:
    """A dense array as CuPy's if it is on an NVIDIA GPU, and otherwise as NumPy's."""
    try:
        on_gpu = array.__dlpack_device__()[0] in _DLPACK_CUDA
    except (AttributeError, BufferError, TypeError):  # DLPack knows neither TPUs nor shards
        on_gpu = False
    if on_gpu:
        return cuda_backend().xp.from_dlpack(array)
    return np.asarray(array) if hasattr(array, "__array__") else np.from_dlpack(array)


def sparse_matrix(format: str, shape: Any, name: str, values: Any, *indices: Any) -> Any:
    """A matrix from (rows, columns) for "coo", or (indices, indptr) for "csr" and "csc"."""
    parts = (values, indices) if format == "coo" else (values, *indices)
    if location(values) == "cuda":
        build = getattr(cuda_backend().sparse, f"{format}_matrix")
    else:
        build = getattr(scipy.sparse, f"{format}_array")
    try:
        return build(parts, shape=tuple(shape))
    except ValueError as error:
        raise ValueError(f"{name} is corrupt: {error}") from None


def _require_matrix(value: Any, name: str) -> None:
    if len(value.shape) != 2:
        raise ValueError(f"{name} must have one or two dimensions, not shape {tuple(value.shape)}")


def _from_torch(tensor: Any, name: str) -> Any:
    torch = sys.modules["torch"]
    if is_tracked(tensor):
        raise TypeError(
            f"{name} is a PyTorch tensor that requires a gradient or is being transformed. "
            f"{_DIFFERENTIABLE} Use those, or pass {name}.detach()"
        )
    if tensor.is_meta:
        raise TypeError(f"{name} is a PyTorch tensor on the device 'meta', which holds no values")

    def share(part: Any) -> Any:
        part = part.resolve_conj().resolve_neg()
        return shared(part if part.is_cuda else part.cpu())

    def values(part: Any) -> Any:
        """NumPy has no bfloat16, and the sparse matrices no half precision."""
        if part.is_floating_point() or part.is_complex():
            wide = part.dtype in (torch.float64, torch.complex128)
            return share(part if wide else part.cfloat() if part.is_complex() else part.float())
        return share(part.double())

    A = tensor.detach()
    if A.layout == torch.strided or A.ndim < 2:
        return values(A.to_dense())
    _require_matrix(A, name)
    if A.layout == torch.sparse_csr:
        indices = A.col_indices(), A.crow_indices()
        return sparse_matrix("csr", A.shape, name, values(A.values()), *map(share, indices))
    if A.layout == torch.sparse_csc:
        indices = A.row_indices(), A.ccol_indices()
        return sparse_matrix("csc", A.shape, name, values(A.values()), *map(share, indices))
    if A.dense_dim():  # whole rows are stored
        return values(A.to_dense())
    A = A.to_sparse_coo().coalesce()
    return sparse_matrix("coo", A.shape, name, values(A.values()), *map(share, A.indices()))


def _from_jax(A: Any, name: str, share: Callable[[Any], Any]) -> Any:
    jax = sys.modules["jax"]
    if is_tracked(A):
        raise TypeError(
            f"{name} is being traced by JAX, and has no values yet. {_DIFFERENTIABLE} "
            "Use those, or make this call outside jit, grad and vmap"
        )

    def values(part: Any) -> Any:
        """NumPy has no bfloat16, and the sparse matrices no half precision."""
        narrow = jax.numpy.issubdtype(part.dtype, np.floating) and part.dtype.itemsize < 4
        part = share(part.astype(np.float32) if narrow else part)
        return part.astype(float) if part.dtype.kind in "biu" else part

    if isinstance(A, jax.Array):
        return values(A)
    if len(A.shape) < 2:
        return values(A.todense())
    _require_matrix(A, name)
    formats = sys.modules["jax.experimental.sparse"]
    if isinstance(A, formats.COO):
        return sparse_matrix("coo", A.shape, name, values(A.data), share(A.row), share(A.col))
    if isinstance(A, formats.BCOO):
        if A.n_batch or A.n_dense:
            A = A.update_layout(n_batch=0, n_dense=0)
        data, indices = values(A.data), share(A.indices)
        rows, columns = indices[:, 0], indices[:, 1]
        stored = (rows < A.shape[0]) & (columns < A.shape[1])  # the others are padding
        return sparse_matrix("coo", A.shape, name, data[stored], rows[stored], columns[stored])
    format = "csc" if isinstance(A, formats.CSC) else "csr"
    data, indices, starts = values(A.data), share(A.indices), share(A.indptr)
    stored = slice(int(starts[-1]))
    return sparse_matrix(format, A.shape, name, data[stored], indices[stored], starts)


def _to_jax(X: Any, B: Any) -> Any:
    jax = sys.modules["jax"]
    model = jax.tree_util.tree_leaves(B)[0]
    place = model.sharding if model is B else min(model.devices(), key=lambda device: device.id)
    return jax.device_put(jax.numpy.from_dlpack(X) if location(X) == "cuda" else X, place)


def _from_pydata(A: Any, name: str) -> Any:
    if A.ndim < 2:
        return A.todense()
    _require_matrix(A, name)
    if A.fill_value != 0:
        raise ValueError(
            f"{name} has the fill value {A.fill_value}, and so is not sparse: pass {name}.todense()"
        )
    return (A if hasattr(A, "to_scipy_sparse") else A.asformat("coo")).to_scipy_sparse()


def _from_pandas(table: Any, name: str) -> Any:
    pandas = sys.modules["pandas"]
    types = set(table.dtypes) if table.ndim == 2 else {table.dtype}
    sparse = all(isinstance(t, pandas.SparseDtype) and t.fill_value == 0 for t in types)
    if sparse and table.ndim == 2 and types:
        return table.sparse.to_coo()
    # Nullable and Arrow types name their NumPy type, and sparse ones their subtype.
    plain = [getattr(t, "numpy_dtype", getattr(t, "subtype", t)) for t in types]
    if not plain or not all(isinstance(t, np.dtype) and t.kind in "biufc" for t in plain):
        return table
    if not all(isinstance(t, np.dtype) for t in types) and np.asarray(table.isna()).any():
        raise ValueError(f"{name} has missing values: fill them first")
    return table.to_numpy(dtype=np.result_type(*plain))
