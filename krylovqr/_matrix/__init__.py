"""The matrix, and what can be found out about it."""

from .matrix import Matrix, fact
from .rows import RowSizes
from .spread import SpreadMatrix, matrix_of, stored
from .structure import Symmetry

__all__ = ["Matrix", "RowSizes", "SpreadMatrix", "Symmetry", "fact", "matrix_of", "stored"]
