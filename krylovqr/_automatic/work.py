"""A rough model of what things cost, so that no choice depends on a clock.

The unit of work is one real entry of A in a product with one column, about half a nanosecond. The
figures need only be right within a factor of two, where either choice is about as good.
"""

from typing import NamedTuple

from .._matrix import Matrix

#: A step's passes over vectors, for each row and column.
VECTOR_WORK = {"cg": 12, "cocg": 16, "minres": 18, "gmres": 30}
#: Further columns share the reading of an entry, and fill SIMD lanes.
FURTHER_COLUMN = 0.1
#: Complex arithmetic moves twice the bytes, and does four times the flops.
COMPLEX = 2.5
#: A real flop of dense algebra.
FLOP = 0.03
#: A GPU has about this many times the memory bandwidth of the cores that drive it.
GPU_SPEED_UP = 20


class Cost(NamedTuple):
    """Of a preconditioner."""

    set_up: float
    entries: float  # that one application reads
    analysis: float = 0  # of the pattern, which serves later matrices too


def width(columns: int) -> float:
    return 1 + FURTHER_COLUMN * (columns - 1)


def step(method: str, rows: int, entries: float, columns: int) -> float:
    """``entries`` is how many A and M read together."""
    return entries * width(columns) + VECTOR_WORK[method] * rows * columns


def pace(A: Matrix, uses_gpu: bool, uses_all_ranks: bool) -> float:
    """The time of a unit of work on A, where one process on the host takes 1 for a real matrix."""
    speed = (GPU_SPEED_UP if uses_gpu else 1) * (A.reductions.size if uses_all_ranks else 1)
    return (COMPLEX if A.dtype.kind == "c" else 1) / speed
