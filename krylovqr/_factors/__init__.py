"""Complete and incomplete LU factorizations: SuperLU factors, and our kernel substitutes.

Besides `ilu` and `lu`, these serve `krylovqr.solve`:

- `estimate_cost`: the entries, flops and memory of `lu`'s factors, from a CSR pattern.
- `estimate_shard_cost`: the same for a matrix that may be spread over ranks.
- `equilibrate`: scales for the rows and columns of a CSR matrix.
- `shifted_lu`: factors for a matrix on which `lu` raises `SingularMatrixError`.
"""

from .complete import lu, shifted_lu
from .cost import Cost, estimate_cost
from .incomplete import ilu
from .scaling import equilibrate
from .singular import SingularMatrixError
from .spread import estimate_shard_cost

__all__ = [
    "Cost",
    "SingularMatrixError",
    "equilibrate",
    "estimate_cost",
    "estimate_shard_cost",
    "ilu",
    "lu",
    "shifted_lu",
]
