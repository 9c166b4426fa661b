"""Finds the sparse algebra for a matrix from where it lives."""

import functools
from typing import Any

from . import Backend, location
from .cuda import CudaBackend, cuda_backend
from .cuda.sparse_algebra import DeviceSparse
from .host_sparse import host_sparse

#: Within both limits, the host sets a matrix up sooner than it could issue a GPU's launches.
HOST_ROWS = 3000
HOST_ENTRIES = 100_000

_one_per_backend = functools.cache(DeviceSparse)


def algebra_of(A: Any) -> Any:
    """A `SparseArrays` for an array or CSR matrix on the host, and a `DeviceSparse` on a GPU."""
    return algebra_on(cuda_backend()) if location(A) == "cuda" else host_sparse()


def algebra_on(backend: Backend) -> Any:
    return _one_per_backend(backend) if isinstance(backend, CudaBackend) else host_sparse()


def suits_host(A: Any) -> bool:
    """Whether a dense or sparse matrix is too small to be set up on a GPU."""
    return A.shape[0] <= HOST_ROWS and A.size <= HOST_ENTRIES
