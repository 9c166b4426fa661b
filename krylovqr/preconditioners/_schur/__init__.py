"""A block preconditioner for saddle points."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ..._backends import backend_for, on_host
from ..._operators import is_matrix_free
from ..._operators.arguments import checked_array, checked_flag, checked_operator, working_dtype
from .._amg import amg
from .._input import MatrixInput
from .._interface import Matrix, linear_operator
from .blocks import Block, BlockSubstitution, Given
from .complement import (
    SaddlePoint,
    approximate_inverse,
    complement_diagonal,
    least_eigenvalue,
    sparse_complement,
)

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
    A : sparse matrix or dense array
        Square, on the host or a GPU.
    second : array of bool or int, or slice, optional
        The constraint unknowns, such as the pressures. By default those with a zero diagonal.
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
        entries = source.entries("schur")
        second = _constraints(second, entries.diagonal())
        blocks = SaddlePoint.split(entries, second)
        diagonal = blocks.K.diagonal()

        if _is_function(first_inverse := amg if first_inverse is None else first_inverse):
            first_inverse = first_inverse(blocks.K.astype(source.dtype, copy=False))
        first = _Trial(first_inverse, "first_inverse", len(diagonal), source)
        if _is_function(schur_inverse):
            schur_inverse = schur_inverse(sparse_complement(blocks, 1 / diagonal, source.dtype))

        # The sign that each block of M is to have, over the one that its inverse has as it comes.
        K_sign, S_sign = _sign(diagonal), _sign(complement_diagonal(blocks, 1 / diagonal))
        wanted = (K_sign, S_sign) if triangular else (1, 1)
        late = Block.of(~second, first.setup, wanted[0] * first.sign())
        if schur_inverse is None:
            least = least_eigenvalue(first.times, diagonal, source.reductions)
            inverse = approximate_inverse(blocks, 1 / diagonal, least, source.dtype)
            early = Block.of(second, inverse, wanted[1] * S_sign)
        else:
            given = _Trial(schur_inverse, "schur_inverse", int(second.sum()), source)
            early = Block.of(second, given.setup, wanted[1] * given.sign())
        if triangular:
            setup = BlockSubstitution(early, late, Matrix(blocks.F), source.comm, _NOT_FOR_CG)
        else:
            setup = BlockSubstitution(early, late, None, source.comm)
    return linear_operator(setup, source)


def _constraints(second: Any, diagonal: np.ndarray) -> np.ndarray:
    """Which unknowns are in the second block."""
    n, zero = len(diagonal), abs(diagonal) < np.finfo(float).tiny
    members = zero if second is None else _members(second, n)
    if not members.any():
        cause = "the diagonal of A has no zeros" if second is None else "`second` selects none"
        raise np.linalg.LinAlgError(
            f"schur finds no constraint unknowns: {cause}. Name them in `second`; if A is no "
            "saddle point, use amg or ilu"
        )
    if members.all():
        cause = "the diagonal of A is all zero" if second is None else "`second` selects them all"
        raise np.linalg.LinAlgError(f"schur finds only constraint unknowns: {cause}. Use ilu or lu")
    if len(missed := np.flatnonzero(zero & ~members)):
        raise np.linalg.LinAlgError(
            f"schur divides by the diagonal of the first block, which is zero in {len(missed)} "
            f"rows (first in row {missed[0]} of A). Add them to `second`, or use ilu or lu"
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


def _sign(values: np.ndarray) -> int:
    """That of most of their real parts."""
    return -1 if np.sign(values.real).sum() < 0 else 1


class _Trial:
    """A block's approximate inverse, checked, and ready to be tried on vectors from the host."""

    def __init__(self, M: Any, name: str, rows: int, source: MatrixInput) -> None:
        M = checked_operator(M, name)
        if M.shape[0] != rows:
            raise ValueError(f"{name} has {M.shape[0]} rows, but its block of A has {rows}")
        if working_dtype(getattr(M, "dtype", None)).kind == "c" and source.dtype.kind != "c":
            raise TypeError(f"{name} is complex, but A is real")
        self.setup, self.rows, self.dtype = Given(M, name), rows, source.dtype
        self.operator = self.setup.bind(backend_for(M=M), self.dtype, source.reductions)

    def times(self, x: np.ndarray) -> np.ndarray:
        backend = self.operator.backend
        out = backend.empty((self.rows, 1), self.dtype)
        self.operator.apply(backend.asarray(x[:, None], self.dtype), out)
        return backend.to_host(out)[:, 0].astype(np.promote_types(self.dtype, float))

    def sign(self) -> int:
        """Whether it is more nearly positive or negative definite."""
        x = np.random.default_rng(0).standard_normal(self.rows)
        return _sign(np.array(x @ self.times(x)))
