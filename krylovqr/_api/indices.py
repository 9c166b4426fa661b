"""Checks the indices of a sparse matrix, which SciPy's conversions and our kernels trust."""

import itertools
from typing import Any

import numpy as np


def require_valid_indices(A: Any, name: str) -> None:
    match A.format:
        case "csr" | "csc" | "bsr":
            is_valid, parts = _is_valid_compressed(A), "`indptr` or `indices`"
        case "coo":
            coordinates = getattr(A, "coords", None) or (A.row, A.col)
            is_valid, parts = _are_valid_coordinates(coordinates, A.data, A.shape), "coordinates"
        case "lil":
            is_valid, parts = _is_valid_lil(A), "`rows`"
        case "dia":
            is_valid, parts = _is_valid_dia(A), "`offsets`"
        case _:  # DOK checks its keys when it is converted
            return
    if not is_valid:
        raise ValueError(f"{name} is corrupt: its {parts} are out of range, or do not fit its data")


def _is_valid_compressed(A: Any) -> bool:
    shape, block = (1, *A.shape)[-2:], A.data.shape[1:] or (1, 1)
    if A.data.ndim != (3 if A.format == "bsr" else 1) or 0 in block:
        return False
    (rows, row_rest), (columns, column_rest) = map(divmod, shape, block)
    lines, length = (columns, rows) if A.format == "csc" else (rows, columns)
    starts = A.indptr
    if row_rest or column_rest or starts.shape != (lines + 1,) or starts.dtype.kind not in "iu":
        return False
    end = int(starts[-1])
    if starts[0] != 0 or end > min(A.indices.size, len(A.data)) or (starts[1:] < starts[:-1]).any():
        return False
    return _lie_below(A.indices[:end], length)


def _are_valid_coordinates(coordinates: Any, data: Any, shape: tuple[int, ...]) -> bool:
    return len(coordinates) == len(shape) and all(
        indices.shape == data.shape and _lie_below(indices, length)
        for indices, length in zip(coordinates, shape, strict=True)
    )


def _is_valid_dia(A: Any) -> bool:
    """A diagonal may miss the matrix, but not by so much that SciPy's 32-bit sums overflow."""
    offsets, farthest = A.offsets, max(2**30, *A.shape)
    if A.data.ndim != 2 or offsets.shape != A.data.shape[:1] or offsets.dtype.kind not in "iu":
        return False
    return all(abs(offset) <= farthest for offset in offsets.tolist())


def _is_valid_lil(A: Any) -> bool:
    if len(A.rows) != A.shape[0] or list(map(len, A.rows)) != list(map(len, A.data)):
        return False
    return _lie_below(np.array(list(itertools.chain.from_iterable(A.rows))), A.shape[1])


def _lie_below(indices: Any, length: int) -> bool:
    if not indices.size:
        return True
    is_list = indices.ndim == 1 and indices.dtype.kind in "iu"
    return bool(is_list and indices.min() >= 0 and indices.max() < length)
