"""What set-ups do with sparse matrices on the host: on the C++ kernels, or else in SciPy."""

import functools

from .. import host_backend
from ..cpu import CpuBackend
from .arrays import (
    WEAKEST_TIE,
    RowSummary,
    SparseArrays,
    TooManyEntries,
    join,
    places_in,
    pulls,
    rows_of,
)
from .compiled import SparseKernels

__all__ = [
    "WEAKEST_TIE",
    "RowSummary",
    "SparseArrays",
    "TooManyEntries",
    "host_sparse",
    "join",
    "places_in",
    "pulls",
    "rows_of",
]


@functools.cache
def host_sparse() -> SparseArrays:
    backend = host_backend()
    return SparseKernels(backend.kernels) if isinstance(backend, CpuBackend) else SparseArrays()
