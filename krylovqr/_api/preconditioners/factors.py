"""`lu` and `ilu`."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ... import _factors
from ..calls import public, reductions_of
from ..operators import checked_square, with_entries
from .operator import linear_operator


@public
def lu(A: Any) -> LinearOperator:
    """A complete factorization. With GMRES around it, a direct solver whose answer is checked.

    A is scaled, ordered and factored in double precision by a multifrontal method: as L·D·Lᴴ or
    L·D·Lᵀ if it is Hermitian or symmetric, and as L·U otherwise. The factors are tried out, and if
    they lose digits, each product refines its result. They take a whole block at once, on the host.

    Parameters
    ----------
    A : sparse matrix, dense array or DistributedMatrix
        Square, on the host or a GPU. Rank 0 gathers and factors a distributed matrix, and all ranks
        apply the result together.

    Returns
    -------
    LinearOperator
        A⁻¹, as SciPy's operator, or CuPy's if A is on a GPU.

    Raises
    ------
    numpy.linalg.LinAlgError
        If A is singular to double precision.
    MemoryError
        If the factors would not fit. That is known before the factorization starts.

    Examples
    --------
    >>> from krylovqr.preconditioners import lu
    >>> lu([[0.0, 2.0], [4.0, 1.0]]) @ [2.0, 5.0]
    array([1., 1.])
    """
    with reductions_of(A).together():
        matrix = with_entries(checked_square(A, "A"), "lu")
    return linear_operator(_factors.lu(matrix), matrix)


@public
def ilu(
    A: Any, *, drop_tol: float | None = None, fill_factor: float | None = None, **options: Any
) -> LinearOperator:
    """An incomplete LU factorization with pivoting, for hard unsymmetric systems and GMRES.

    A is equilibrated and ordered, and SuperLU's factors are tried out and made anew if they are
    poor. They are unsymmetric even when A is symmetric, so `block_cg` refuses them. The triangular
    solves take a whole block at once, on the host.

    Parameters
    ----------
    A : sparse matrix, dense array or DistributedMatrix
        Square, on the host or a GPU. Each rank factors its diagonal block of a distributed matrix.
    drop_tol : float, optional
        Entries of the factors below this relative size are dropped; 0 keeps them all. By default
        1e-4, and less if the factors are poor.
    fill_factor : float, optional
        The factors hold at most about this many times the entries of A. By default 10, and more
        if the factors are poor.
    **options
        Further keywords of `scipy.sparse.linalg.spilu`. With any, the factors are just SciPy's.

    Returns
    -------
    LinearOperator
        SciPy's, or CuPy's if A is on a GPU.

    Raises
    ------
    numpy.linalg.LinAlgError
        If no attempt gives stable, nonsingular factors.

    Examples
    --------
    >>> from krylovqr.preconditioners import ilu
    >>> ilu([[0.0, 2.0], [4.0, 1.0]]) @ [2.0, 5.0]
    array([1., 1.])
    """
    with reductions_of(A).together():
        matrix = with_entries(checked_square(A, "A"), "ilu")
        if drop_tol is not None and not 0 <= drop_tol <= 1:
            raise ValueError(f"drop_tol must lie between 0 and 1, not {drop_tol}")
        if fill_factor is not None and not 1 <= fill_factor < np.inf:
            raise ValueError(f"fill_factor must be finite and at least 1, not {fill_factor}")
    return linear_operator(_factors.ilu(matrix, drop_tol, fill_factor, **options), matrix)
