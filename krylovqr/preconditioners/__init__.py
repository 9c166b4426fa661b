"""Approximate inverses of A, as ``LinearOperator`` objects that apply to a whole block at once."""

from ._amg import amg
from ._chebyshev import chebyshev
from ._ilu import ilu
from ._jacobi import jacobi

__all__ = ["amg", "chebyshev", "ilu", "jacobi"]
