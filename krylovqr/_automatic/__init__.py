"""`solve` and `Solver`: look at a matrix, choose plans for it, and follow them to the answer."""

from .failure import ConvergenceError
from .interface import Solver, solve

__all__ = ["ConvergenceError", "Solver", "solve"]
