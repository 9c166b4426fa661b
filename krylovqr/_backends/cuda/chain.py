"""Launches a run of small sparse products together, since each takes less time than a launch."""

import struct
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..types import Product
from .kernels import BLOCK, MOST_LINKS, Kernels
from .layout import by_value, require_block
from .tiling import Sweeps

#: One thread block multiplies so many entries in 32 windows: about as long as a launch from Python.
SMALL_ENTRIES = 1 << 16

HEAD, LINK = struct.Struct("2i"), struct.Struct("6Pd2i")


def link_type(product: Product) -> str | None:
    """Neighbours whose values have the same dtype may share a launch. None if it is too large."""
    A = product[0]
    is_small = A.data.size <= SMALL_ENTRIES and A.indices.dtype == np.int32
    return A.data.dtype.char if is_small else None


def launch_chain(kernels: Kernels, products: Sequence[Product]) -> None:
    A, X = products[0][:2]
    k, dtype = X.shape[1], X.dtype
    links = [_packed(product, k, dtype) for product in products]
    for start in range(0, len(links) if k else 0, MOST_LINKS):
        some = links[start : start + MOST_LINKS]
        work = HEAD.pack(k, len(some)) + b"".join(some).ljust(MOST_LINKS * LINK.size, b"\0")
        kernels["chain", dtype, A.data.dtype]((k,), BLOCK, (by_value(work),))


def _packed(product: Product, k: int, dtype: np.dtype) -> bytes:
    A, X, out, alpha, Y = product
    require_block(X, (A.shape[1], k), dtype)
    for block in out, out if Y is None else Y:
        require_block(block, (A.shape[0], k), dtype)
    arrays: tuple[Any, ...] = A.indptr, A.indices, A.data, X, Y, out
    addresses = (0 if array is None else array.data.ptr for array in arrays)
    return LINK.pack(*addresses, alpha, A.shape[0], Sweeps.over(1, A.row_length).height)
