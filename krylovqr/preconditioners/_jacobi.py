"""The inverse of the diagonal."""

from typing import Any

from scipy.sparse.linalg import LinearOperator

from ._input import MatrixInput
from ._interface import Matrix, linear_operator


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
    source = MatrixInput(A)
    with source.reductions.together():
        inverse = Matrix.diagonal(1 / source.diagonal("jacobi"))
    return linear_operator(inverse, source)
