"""Approximate inverses of A, as ``LinearOperator`` objects that apply to a whole block at once."""

from ._amg import amg
from ._chebyshev import chebyshev
from ._factors import ilu, lu
from ._jacobi import jacobi
from ._schur import schur

__all__ = ["amg", "chebyshev", "ilu", "jacobi", "lu", "schur"]
