"""Says why a matrix is singular."""

import numpy as np
from scipy.sparse import csr_array

from .matching import largest_matching


class SingularMatrixError(np.linalg.LinAlgError):
    """A has no inverse, in double precision at least."""


def structural_defect(A: csr_array) -> str | None:
    """Why A is singular whatever its nonzero values, if it is."""
    if A.diagonal().all():
        return None
    n = A.shape[0]
    for name, counts in ("row", np.diff(A.indptr)), ("column", np.bincount(A.indices, minlength=n)):
        empty = np.flatnonzero(counts == 0)
        if len(empty):
            more = f", and so are {len(empty) - 1} more" if len(empty) > 1 else ""
            return f"{name} {empty[0]} is empty{more}"
    rank = np.count_nonzero(largest_matching(A) >= 0)
    return f"its pattern allows a rank of only {rank}, not {n}" if rank < n else None


def singular(method: str, cause: str) -> SingularMatrixError:
    return SingularMatrixError(
        f"{method} cannot factor A, which is singular: {cause}. If the system is consistent, "
        "use krylovqr.solve"
    )


def require_full_pattern(A: csr_array) -> None:
    if defect := structural_defect(A):
        raise singular("lu", defect)


def dependent_rows(condition: float = np.inf) -> SingularMatrixError:
    sign = f"its condition number is at least {condition:.0e} even after scaling"
    return singular(
        "lu",
        "its rows are linearly dependent to double precision (a boundary condition may be "
        f"missing), and {sign if condition < np.inf else 'a pivot is exactly zero'}",
    )
