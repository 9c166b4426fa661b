"""The kinds of array that backends work on. `arrays.py` describes their layout."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

#: A block or panel on the backend's device. CuPy's arrays have the interface of NumPy's.
Tall: TypeAlias = np.ndarray
Small: TypeAlias = np.ndarray  # (groups, rows, columns), on the host
Terms: TypeAlias = Sequence[tuple[complex, Tall]]  # Σ c·Y, with c real for real Y
#: (A, X, out, α, Y) for out = α·A·X + Y, with α real. ``out`` may be Y, but not X.
Product: TypeAlias = tuple[Any, Tall, Tall, float, Tall | None]
