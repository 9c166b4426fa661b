"""`schur`."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ... import _schur
from ..._backends import on_host
from ..._matrix import Matrix
from ..._matrix.csr import with_dtype
from ..._operators import LinearMap
from ..arrays import checked_array, is_matrix_free
from ..calls import public, reductions_of
from ..distributed_matrix import DistributedMatrix
from ..operators import checked_square, with_entries
from ..values import agreed, checked_flag
from .operator import linear_operator


@public
def schur(
    A: Any,
    second: Any = None,
    *,
    triangular: bool = True,
    first_inverse: Any = None,
    schur_inverse: Any = None,
) -> LinearOperator:
    """A block preconditioner for a saddle point, such as Stokes's or Darcy's equations give.

    With the constraint unknowns second, A is [[K, F], [G, C]]. This applies multigrid to K, and a
    sparse approximation to the Schur complement S = C − G·K⁻¹·F. The unknowns may be in any order.

    Parameters
    ----------
    A : sparse matrix, dense array or DistributedMatrix
        Square, on the host or a GPU. All ranks apply the result for a distributed matrix together.
    second : array of bool or int, or slice, optional
        The constraint unknowns, such as the pressures. By default those with a zero diagonal.
        Under MPI it selects among this rank's rows.
    triangular : bool
        Whether to invert [[K, F], [0, S]], for GMRES. Otherwise it is block diagonal, and positive
        definite for MINRES if A is Hermitian and K definite.
    first_inverse, schur_inverse : operator, matrix or function, optional
        Replace the approximations of K⁻¹ and S⁻¹; their sign is adjusted. A function, such as `lu`,
        is called with K, or with C − G·diag(K)⁻¹·F, and returns the operator.

    Returns
    -------
    LinearOperator
        SciPy's, or CuPy's if A is on a GPU.

    Raises
    ------
    numpy.linalg.LinAlgError
        If either block is empty, or the diagonal of K has a zero.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy.sparse import block_array, eye_array
    >>> from krylovqr import block_gmres, gallery, preconditioners
    >>> G = eye_array(100, 400) - eye_array(100, 400, k=200)
    >>> A = block_array([[gallery.poisson((20, 20)), G.T], [G, None]])
    >>> x, info = block_gmres(A, np.ones(500), M=preconditioners.schur(A))
    >>> info
    0
    """
    reductions = reductions_of(A)
    with reductions.together():
        matrix = with_entries(checked_square(A, "A"), "schur")
        members = None if second is None else _members(second, matrix.rows)
        triangular = checked_flag(triangular, "triangular")
        inverses = [
            _checked_inverse(first_inverse, "first_inverse"),
            _checked_inverse(schur_inverse, "schur_inverse"),
        ]
    kinds = [(inverse is None, callable(inverse)) for inverse in inverses]
    agreed(reductions, {"triangular, first_inverse or schur_inverse": (triangular, kinds)})
    return linear_operator(_schur.schur(matrix, members, triangular, *inverses), matrix)


def _checked_inverse(given: Any, name: str) -> _schur.Inverse | None:
    """A user's function gets the block as a user's matrix, and what it returns is checked."""
    if not callable(given) or is_matrix_free(given):
        return None if given is None else checked_square(given, name, copy=True)

    def build(block: Matrix) -> LinearMap:
        rows = with_dtype(block.on_host.shard.in_global_columns(), block.dtype)
        A = rows if block.comm is None else DistributedMatrix(rows, block.comm)
        return checked_square(given(A), name)

    return build


def _members(second: Any, n: int) -> np.ndarray:
    if not isinstance(second, slice):
        second = on_host(checked_array(second, "second"))
        is_mask = second.dtype.kind == "b"
        if second.ndim != 1 or (second.size and second.dtype.kind not in "biu"):
            raise TypeError("second must be a slice, or a 1-D array of booleans or of indices")
        if is_mask and len(second) != n:
            raise ValueError(f"second has {len(second)} booleans, but A has {n} rows")
        if not is_mask and ((second >= n) | (second.astype(int) < -n)).any():
            raise ValueError(f"second has indices outside the {n} rows of A")
        second = second if is_mask else second.astype(int)
    members = np.zeros(n, bool)
    members[second] = True
    return members
