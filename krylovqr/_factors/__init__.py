"""Complete and incomplete factorizations of a `Matrix`, as linear maps.

- `analysis` is the symbolic stage, with its cost, and `factor` the numeric one. They suit a caller
  that checks and refines each solution.
- `lu`, `shifted_lu` and `slogdet` try their factors out first. So does `ilu`.
- `equilibrate` finds scales for the rows and columns of a CSR matrix.
"""

from .complete import Factorization, Pivoting, factor
from .incomplete import ilu
from .scaling import equilibrate
from .shifted import shifted_lu
from .singular import SingularMatrixError
from .symbolic import Analysis, analysis, is_analyzed, reuse_analysis
from .verified import lu, slogdet

__all__ = [
    "Analysis",
    "Factorization",
    "Pivoting",
    "SingularMatrixError",
    "analysis",
    "equilibrate",
    "factor",
    "ilu",
    "is_analyzed",
    "lu",
    "reuse_analysis",
    "shifted_lu",
    "slogdet",
]
