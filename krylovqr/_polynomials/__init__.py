"""Polynomials in D⁻¹A as approximate inverses, where D is the diagonal of A."""

from .._matrix import Matrix, falls_back_on_host
from .chebyshev import chebyshev

__all__ = ["chebyshev", "jacobi"]


@falls_back_on_host
def jacobi(A: Matrix) -> Matrix:
    return Matrix.from_diagonal(A.inverse_diagonal("jacobi"))
