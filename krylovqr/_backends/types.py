"""The kinds of array that backends work on. `arrays.py` describes their layout."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

#: A block or panel on the backend's device. CuPy's arrays have the interface of NumPy's.
Tall: TypeAlias = np.ndarray
Small: TypeAlias = np.ndarray  # (groups, rows, columns), on the host
Terms: TypeAlias = Sequence[tuple[complex, Tall]]  # Σ c·Y, with c real for real Y


class Product(NamedTuple):
    """out = α·A·X + Y. ``out`` may be Y, but not X."""

    A: Any
    X: Tall
    out: Tall
    alpha: float = 1
    Y: Tall | None = None
