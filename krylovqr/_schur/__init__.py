"""A block preconditioner for saddle points."""

from collections.abc import Callable

import numpy as np

from .._matrix import Matrix, falls_back_on_host, matrix_of, stored
from .._mpi.shard import Shard
from .._multigrid import amg
from .._operators import LinearMap
from .blocks import Block, BlockSubstitution
from .complement import approximate_inverse
from .probed import Probed
from .saddle_point import SaddlePoint

#: An approximate inverse of a block, or what builds one from that block.
Inverse = LinearMap | Callable[[Matrix], LinearMap]

_NOT_FOR_CG = (
    "schur is block triangular, and CG and MINRES need a Hermitian positive definite M. Use GMRES "
    "with it, or MINRES with schur(A, triangular=False)"
)


@falls_back_on_host
def schur(
    A: Matrix,
    second: np.ndarray | None = None,
    triangular: bool = True,
    first_inverse: Inverse | None = None,
    schur_inverse: Inverse | None = None,
) -> BlockSubstitution:
    """For A = [[K, F], [G, C]], where the mask ``second`` has the unknowns of C."""
    with A.reductions.together():
        second = _constraints(second, A.shard)
        blocks = SaddlePoint.split(A.shard, second)
        first_inverse = first_inverse or amg
        if not isinstance(first_inverse, LinearMap):
            first_inverse = first_inverse(matrix_of(blocks.K, A.dtype))
        first = Probed(first_inverse, "first_inverse", blocks.K.rows, A)
        if not isinstance(schur_inverse, LinearMap | None):
            schur_inverse = schur_inverse(matrix_of(blocks.complement(), A.dtype))

        # The sign that each block of M is to have, over the one that its inverse has as it comes.
        K_sign, S_sign = (_sign(values, A) for values in (blocks.D, blocks.complement_diagonal()))
        wanted = (K_sign, S_sign) if triangular else (1, 1)
        late = Block.of(~second, first_inverse, wanted[0] * first.sign())
        if schur_inverse is None:
            inverse = approximate_inverse(blocks, first.least_eigenvalue(blocks.D), A)
            early = Block.of(second, inverse, wanted[1] * S_sign)
        else:
            given = Probed(schur_inverse, "schur_inverse", blocks.C.rows, A)
            early = Block.of(second, schur_inverse, wanted[1] * given.sign())
        if triangular:
            return BlockSubstitution(early, late, stored(blocks.F), A.comm, _NOT_FOR_CG)
        return BlockSubstitution(early, late, None, A.comm)


def _constraints(second: np.ndarray | None, A: Shard) -> np.ndarray:
    """Which of this process's unknowns are in the second block."""
    zero = abs(A.summary.diagonal) < np.finfo(float).tiny
    members = zero if second is None else A.placed(second)
    count = A.total(members)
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
            f"{A.first + int(missed[0])} of A). Add them to `second`, or use ilu or lu"
        )
    return members


def _sign(values: np.ndarray, A: Matrix) -> int:
    """That of most of their real parts."""
    return -1 if A.shard.total(np.sign(values.real)) < 0 else 1
