"""The matrix, and what can be found out about it."""

from .matrix import Matrix, fact, falls_back_on_host
from .rows import RowSizes
from .spread import SpreadMatrix, matrix_of, stored
from .structure import Symmetry

__all__ = [
    "Matrix",
    "RowSizes",
    "SpreadMatrix",
    "Symmetry",
    "fact",
    "falls_back_on_host",
    "matrix_of",
    "stored",
]
