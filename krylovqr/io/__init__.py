"""Read matrices and right-hand sides from files, and write solutions."""

from ._read import read_matrix, read_rhs
from ._write import write

__all__ = ["read_matrix", "read_rhs", "write"]
