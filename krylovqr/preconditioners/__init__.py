"""Approximate inverses of A, as ``LinearOperator`` objects that apply to a whole block at once."""

from ._amg import amg
from ._chebyshev import chebyshev
from ._factors import ilu, lu
from ._jacobi import jacobi

__all__ = ["amg", "chebyshev", "ilu", "jacobi", "lu"]
