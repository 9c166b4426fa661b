"""A block preconditioner for saddle points."""

import functools
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ..._backends import on_host
from ..._mpi.shard import Shard
from ..._operators import is_matrix_free
from ..._operators.arguments import checked_array, checked_flag
from .._amg import amg
from .._input import MatrixInput
from .._interface import linear_operator, stored
from .._nested import as_argument
from .blocks import Block, BlockSubstitution
from .complement import approximate_inverse
from .probed import Probed
from .saddle_point import SaddlePoint

_NOT_FOR_CG = (
    "schur is block triangular, and CG and MINRES need a Hermitian positive definite M. Use GMRES "
    "with it, or MINRES with schur(A, triangular=False)"
)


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
    source = MatrixInput(A)
    with source.reductions.together():
        triangular = checked_flag(triangular, "triangular")
        whole = source.shard("schur", coupled=True).renumbered(None)
        second = _constraints(second, whole)
        blocks = SaddlePoint.split(whole, second)
        settings = triangular, _kind(first_inverse), _kind(schur_inverse)
        if len(set(source.reductions.gather(settings))) > 1:
            raise ValueError("the ranks disagree on triangular, first_inverse or schur_inverse")

        if first_inverse is None:
            first_inverse = functools.partial(amg, coupled=True)
        if _is_function(first_inverse):
            first_inverse = first_inverse(as_argument(blocks.K, source.dtype))
        first = Probed(first_inverse, "first_inverse", blocks.K.rows, source)
        if _is_function(schur_inverse):
            schur_inverse = schur_inverse(as_argument(blocks.complement(), source.dtype))

        # The sign that each block of M is to have, over the one that its inverse has as it comes.
        K_sign, S_sign = (
            _sign(diagonal, source) for diagonal in (blocks.D, blocks.complement_diagonal())
        )
        wanted = (K_sign, S_sign) if triangular else (1, 1)
        late = Block.of(~second, first.setup, wanted[0] * first.sign())
        if schur_inverse is None:
            inverse = approximate_inverse(blocks, first.least_eigenvalue(blocks.D), source)
            early = Block.of(second, inverse, wanted[1] * S_sign)
        else:
            given = Probed(schur_inverse, "schur_inverse", blocks.C.rows, source)
            early = Block.of(second, given.setup, wanted[1] * given.sign())
        if triangular:
            setup = BlockSubstitution(early, late, stored(blocks.F), source.comm, _NOT_FOR_CG)
        else:
            setup = BlockSubstitution(early, late, None, source.comm)
    return linear_operator(setup, source)


def _constraints(second: Any, A: Shard) -> np.ndarray:
    """Which of this process's unknowns are in the second block."""
    zero = abs(A.local.diagonal()) < np.finfo(float).tiny
    members = zero if second is None else _members(second, A.rows)
    count = A.reductions.sum(np.array(members.sum()))
    if count == 0:
        cause = "the diagonal of A has no zeros" if second is None else "`second` selects none"
        raise np.linalg.LinAlgError(
            f"schur finds no constraint unknowns: {cause}. Name them in `second`; if A is no "
            "saddle point, use amg or ilu"
        )
    if count == A.columns:
        cause = "the diagonal of A is all zero" if second is None else "`second` selects them all"
        raise np.linalg.LinAlgError(f"schur finds only constraint unknowns: {cause}. Use ilu or lu")
    if len(missed := np.flatnonzero(zero & ~members)):
        raise np.linalg.LinAlgError(
            "schur divides by the diagonal of the first block, which has zeros (first in row "
            f"{A.first + missed[0]} of A). Add them to `second`, or use ilu or lu"
        )
    return members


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


def _is_function(value: Any) -> bool:
    return callable(value) and not is_matrix_free(value)


def _kind(inverse: Any) -> tuple[bool, bool]:
    return inverse is None, _is_function(inverse)


def _sign(values: np.ndarray, source: MatrixInput) -> int:
    """That of most of their real parts."""
    return -1 if source.reductions.sum(np.array(np.sign(values.real).sum())) < 0 else 1
