"""A supernodal multifrontal factorization with static pivots: Cholesky, L·D·Lᵀ and LU.

`analyze` takes a CSR matrix through `matching`, `ordering`, `tree`, `supernodes` and `schedule`.
Its result factors any matrix of that pattern in `fronts`, and `substitution` applies the factors.
"""

from .substitution import Supernodal
from .symbolic import Symbolic, analyze

__all__ = ["Supernodal", "Symbolic", "analyze"]
