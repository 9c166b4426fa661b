"""`jacobi` and `chebyshev`."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ... import _polynomials
from ..calls import public, reductions_of
from ..operators import checked_square, require_spread, with_entries
from ..values import agreed, checked_integer
from .operator import linear_operator


@public
def jacobi(A: Any) -> LinearOperator:
    """The inverse of A's diagonal: nearly free, and the cure for badly scaled rows.

    Parameters
    ----------
    A : sparse matrix, dense array or DistributedMatrix
        Square, on the host or a GPU.

    Returns
    -------
    LinearOperator
        SciPy's, or CuPy's if A is on a GPU.

    Raises
    ------
    numpy.linalg.LinAlgError
        If the diagonal has a zero.

    Examples
    --------
    >>> from krylovqr.preconditioners import jacobi
    >>> jacobi([[2.0, 1.0], [1.0, 4.0]]) @ [1.0, 1.0]
    array([0.5 , 0.25])
    """
    with reductions_of(A).together():
        matrix = with_entries(checked_square(A, "A"), "jacobi")
    return linear_operator(_polynomials.jacobi(matrix), matrix)


@public
def chebyshev(
    A: Any, degree: int = 4, *, bounds: tuple[float, float] | None = None, comm: Any = None
) -> LinearOperator:
    """The polynomial p(D⁻¹A)·D⁻¹ that approximates A⁻¹, where D is the diagonal of A.

    It trades inner products for products with A, and needs nothing else, so it suits GPUs, many
    ranks and matrix-free operators (for which D = I). For a Hermitian positive definite A it is
    Hermitian positive definite too: with an even `degree`, even if `bounds` are wrong.

    Parameters
    ----------
    A : sparse matrix, dense array, LinearOperator or DistributedMatrix
        Square, with the eigenvalues of D⁻¹A in the right half-plane.
    degree : int
        The degree of p, and so the number of products with A in one application.
    bounds : (float, float), optional
        The interval of eigenvalues of D⁻¹A on which p is fitted. By default 30 steps of Arnoldi's
        method find it, or an ellipse if the eigenvalues are complex.
    comm : mpi4py.MPI.Comm, optional
        For a matrix-free A whose rows are spread over ranks.

    Returns
    -------
    LinearOperator
        SciPy's, or CuPy's if A is on a GPU.

    Raises
    ------
    numpy.linalg.LinAlgError
        If the diagonal has a zero, or eigenvalues lie well inside the left half-plane.

    Examples
    --------
    >>> import numpy as np
    >>> from krylovqr.preconditioners import chebyshev
    >>> A = np.array([[2.0, 1.0], [1.0, 2.0]])
    >>> (chebyshev(A, degree=8) @ [3.0, 3.0]).round(3)
    array([1., 1.])
    """
    reductions = reductions_of(A, comm)
    with reductions.together():
        operator = checked_square(A, "A", copy=True)
        require_spread(operator, comm)
        degree = checked_integer(degree, "degree", least=1)
        bounds = None if bounds is None else _checked_bounds(bounds)
    agreed(reductions, {"degree or bounds": (degree, bounds)})
    return linear_operator(_polynomials.chebyshev(operator, reductions, degree, bounds), operator)


def _checked_bounds(bounds: Any) -> tuple[float, float]:
    if np.shape(bounds) != (2,) or not 0 < bounds[0] <= bounds[1] < np.inf:
        raise ValueError(f"bounds must be (lower, upper) with 0 < lower ≤ upper, not {bounds!r}")
    return float(bounds[0]), float(bounds[1])
