"""The way to the C++ in ``kernels/``, whose nodes have 32 bits and whose offsets have 64."""

import functools
import importlib
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from .._backends import host_backend

Node = np.int32
Offset = np.int64


@functools.cache
def graph_kernels() -> Any:
    """The kernels on patterns, which only the portable module holds."""
    return importlib.import_module(".._backends.cpu._kernels_portable", __package__)


def numeric_kernels() -> Any:
    """Those of the widest instruction set, with the threads. None if they did not compile."""
    return getattr(host_backend(), "kernels", None)


def adjacency(A: csr_array) -> tuple[np.ndarray, np.ndarray]:
    """The row starts and columns of A, as the kernels take them."""
    return np.ascontiguousarray(A.indptr, Offset), np.ascontiguousarray(A.indices[: A.nnz], Node)
