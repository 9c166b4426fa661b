"""Linear maps, and the operators that apply them to the blocks of one backend."""

from .linear_map import Declared, LinearMap
from .matrices import DenseOperator, SparseOperator
from .matrix_free import MatrixFree
from .protocol import Operator, Procedure

__all__ = [
    "Declared",
    "DenseOperator",
    "LinearMap",
    "MatrixFree",
    "Operator",
    "Procedure",
    "SparseOperator",
]
