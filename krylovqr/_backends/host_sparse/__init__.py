"""What set-ups do with sparse matrices on the host: on the C++ kernels, or else in SciPy."""

import functools

from .. import host_backend
from ..cpu import CpuBackend
from .arrays import (
    DEPENDENT,
    WEAKEST_TIE,
    RowSummary,
    SparseArrays,
    TooManyEntries,
    places_in,
    rows_of,
)
from .compiled import SparseKernels

__all__ = [
    "DEPENDENT",
    "WEAKEST_TIE",
    "RowSummary",
    "SparseArrays",
    "TooManyEntries",
    "host_sparse",
    "places_in",
    "rows_of",
]


@functools.cache
def host_sparse() -> SparseArrays:
    backend = host_backend()
    return SparseKernels(backend.kernels) if isinstance(backend, CpuBackend) else SparseArrays()
