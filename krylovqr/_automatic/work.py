"""A rough model of what plans cost, so that no choice depends on a clock.

The unit of work is one entry of A in a product with one column. The figures need only be right
within a factor of two, where either choice is about as good.
"""

from .._factors import Analysis

#: A step's passes over vectors, for each row; and its time in Python.
VECTOR_WORK = {"cg": 8, "cocg": 8, "minres": 14, "gmres": 25}
STEP_OVERHEAD = 100_000
#: Further columns share the reading of A, and fill SIMD lanes.
FURTHER_COLUMN = 0.4
#: A factorization's work for each flop, and for each entry of the factors.
FLOP, FACTOR_ENTRY = 0.03, 15
#: `analysis` takes this for each entry of A.
ESTIMATE = 100


def width(columns: int) -> float:
    return 1 + FURTHER_COLUMN * max(columns - 1, 0)


def step(method: str, rows: int, entries: float, columns: int) -> float:
    """``entries`` is how many A and M read together."""
    return (entries + VECTOR_WORK[method] * rows) * width(columns) + STEP_OVERHEAD


def factorization(cost: Analysis) -> float:
    return FLOP * cost.flops + FACTOR_ENTRY * cost.entries
