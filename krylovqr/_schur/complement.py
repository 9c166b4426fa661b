"""An approximate inverse of the Schur complement S = C − G·K⁻¹·F of [[K, F], [G, C]].

Let D be the diagonal of K, and λ ≤ 1 the least eigenvalue of D⁻¹K. Split K into λ·D, which acts
as a mass matrix does, and a rest that acts as a Laplacian does. For the first alone, S is the
sparse C − G·(λ·D)⁻¹·F. For the second alone, an inf-sup stable pair makes S a mass matrix, for
which the diagonal of C − G·D⁻¹·F stands. Adding the two inverses covers all between, as Cahouet
and Chabard (1988) did with the discretization at hand: Stokes flow, with or without time steps,
and Darcy's.
"""

import numpy as np

from .._factors import analysis, shifted_lu
from .._matrix import Matrix, matrix_of
from .._multigrid import amg
from .._operators import LinearMap
from .blocks import Sum
from .probed import Probed
from .saddle_point import SaddlePoint, multiplications

#: A Laplacian's inverse exceeds that of its diagonal even on rough vectors, so S exceeds its
#: stand-in. Taylor-Hood and MINI elements in 2-D and 3-D take fewest steps near this factor.
UNDERESTIMATE = 2.5
#: The sparse complement is formed if that takes no more multiplications for each entry of A.
MOST_WORK = 100
#: With a λ above this, all rests on the sparse complement, and its multigrid is tried out.
MASS_LIKE = 0.05
#: A cycle leaves more of the error if the complement is of fourth order, as in optimal control.
POOR_CONTRACTION = 0.55
#: Flops for each entry of A that hundreds of steps with such a cycle cost, and factors may.
WORTH_FACTORING = 10_000


def approximate_inverse(A: SaddlePoint, least: float, whole: Matrix) -> LinearMap:
    """The sum above. Only its diagonal part, where multigrid cannot have the other."""
    diagonal = A.complement_diagonal(UNDERESTIMATE)
    # A constraint on other constraints alone, such as a mean pressure's, takes any weight.
    is_weighed = diagonal != 0
    positive, negative, total = map(
        A.C.total, (diagonal.real > 0, diagonal.real < 0, diagonal.real)
    )
    weights = 1 / np.where(is_weighed, diagonal, total / A.C.columns or 1.0)
    entries = A.K.entries + A.F.entries + A.G.entries
    if (positive and negative) or multiplications(A.G, A.F) > MOST_WORK * entries:
        return Matrix.from_diagonal(weights)

    S = A.complement(1 / least).scaled(1.0 * is_weighed, 1.0 * is_weighed)
    smooth: LinearMap = amg(matrix_of(S, whole.dtype))
    if (
        least >= MASS_LIKE
        and Probed(smooth, "amg", S.rows, whole).contraction(S) > POOR_CONTRACTION
        and analysis(whole_S := matrix_of(S, S.local.dtype)).flops <= WORTH_FACTORING * entries
    ):
        smooth = shifted_lu(whole_S)
    return Sum(smooth, Matrix.from_diagonal((1 - least) * weights))
