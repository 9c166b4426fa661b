"""Approximate inverses of A, as ``LinearOperator`` objects that apply to a whole block at once."""

from ._api.preconditioners.factors import ilu, lu
from ._api.preconditioners.multigrid import amg
from ._api.preconditioners.polynomials import chebyshev, jacobi
from ._api.preconditioners.schur import schur

__all__ = ["amg", "chebyshev", "ilu", "jacobi", "lu", "schur"]
