"""The complete LU factorization."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.sparse import block_array, csr_array, diags_array, eye_array
from scipy.sparse.linalg import splu

from .._backends.graphs import ones
from .._backends.memory import memory_size
from .._backends.threads import serial_blas
from .._backends.triangles import Triangles
from .._matrix import Matrix
from .._matrix.csr import canonical
from .._mpi.shard import Shard
from .._operators import LinearMap
from .cost import Cost, estimate_cost
from .embedded import Embedded
from .factors import Factors
from .matching import largest_matching
from .ordering import in_symmetric_order, partners, weak_diagonal
from .pattern import is_symmetric
from .singular import singular, structural_defect
from .spread import for_all_ranks, gathered
from .superlu import Arranged

_EPS = float(np.finfo(float).eps)
#: The backward error above which pivots on the diagonal have lost too many digits.
STABLE = 1e-10
#: One shift δ gives an inverse of norm 1/δ, times at most this for the eigenvectors' angles.
MOST_OBLIQUENESS = 1e3
#: The scales of a matrix whose pattern is singular drift apart with each further sweep.
SINGULAR_SWEEPS = 1
#: SuperLU counts the entries of each factor in 32 bits.
MOST_ENTRIES = 2 * 2**31
#: SuperLU's default panels and padded supernodes cost a 2-D mesh a quarter more time than these.
_SUPERNODES = {"relax": 1, "panel_size": 8}
_ITERATE = "krylovqr.solve picks an iterative method that fits"


def lu(A: Matrix) -> LinearMap:
    """A⁻¹. Raises `SingularMatrixError`, or `MemoryError` before it starts."""
    return _inverse(A, _factor)


def shifted_lu(A: Matrix) -> LinearMap:
    """`lu` of a matrix near a singular A, around which GMRES solves a consistent system.

    With a shift δ, A·M is the identity on the range of A but for δ/σ in each singular value σ,
    while M magnifies rounding errors outside that range by 1/δ. So δ lies between the two.
    If A's zero eigenvalue is defective, that is a power of 1/δ, and M is a pseudo-inverse instead.
    """
    eps = float(np.finfo(A.dtype).eps)
    return _inverse(A, lambda A: _shifted(A, eps ** (2 / 3)) or _pseudo_inverse(A, eps**0.5))


def _inverse(A: Matrix, invert: Callable[[csr_array], LinearMap]) -> LinearMap:
    with A.reductions.together(), serial_blas:  # SuperLU's calls are too small for threads
        if A.comm is None:
            return invert(A.csr)
        _require_room_to_gather(A.shard)
        return for_all_ranks(A.shard, invert(canonical(gathered(A.shard))))


def _require_room_to_gather(A: Shard) -> None:
    """The factors hold at least the entries of A."""
    least = Cost(A.entries, 0).memory(A.local.dtype)
    if A.reductions.rank == 0 and least > memory_size():
        raise MemoryError(
            f"lu gathers A on rank 0, where that would take at least {least / 1e9:.3g} GB, but its "
            f"machine has {memory_size() / 1e9:.3g} GB. {_ITERATE}"
        )


def _require_room(A: csr_array) -> None:
    def fits(cost: Cost) -> bool:
        return cost.memory(A.dtype) <= memory_size() and cost.entries < MOST_ENTRIES

    if fits(Cost(float(A.shape[0]) ** 2, np.inf)) or fits(cost := estimate_cost(A)):
        return
    limit = f"this machine has {memory_size() / 1e9:.3g} GB"
    if cost.memory(A.dtype) <= memory_size():
        limit = f"SuperLU holds at most {MOST_ENTRIES:.2g} entries"
    raise MemoryError(
        f"lu's factors of A, which has {A.shape[0]:,} rows, would hold about {cost.entries:.2g} "
        f"entries and take {cost.memory(A.dtype) / 1e9:.3g} GB, but {limit}. {_ITERATE}"
    )


def _factor(A: csr_array) -> Factors:
    _require_room(A)
    if defect := structural_defect(A):
        raise singular("lu", defect)
    triangles, condition = _stable_factors(Arranged.equilibrated(A))
    if triangles is None:
        raise singular("lu", "its rows are linearly dependent, and a pivot is exactly zero")
    if not condition < 1 / _EPS:
        raise singular(
            "lu",
            f"its condition number is at least {condition:.0e} even after scaling, so its rows "
            "are linearly dependent to double precision (a boundary condition may be missing)",
        )
    return Factors(triangles, complete=True)


def _shifted(A: csr_array, shift: float) -> Factors | None:
    """Shifts one entry in each row and column, by amounts that differ, so that none cancel."""
    _require_room(A)
    arranged, n = Arranged.equilibrated(A, SINGULAR_SWEEPS), A.shape[0]
    columns = np.arange(n, dtype=A.indices.dtype)
    if not A.diagonal().all() and not is_symmetric(ones(A)):
        columns[:] = largest_matching(A)
        columns[columns < 0] = np.setdiff1d(np.arange(n), columns)
    signs = np.where(A[:, columns].diagonal().real < 0, -1, 1)
    amounts = shift * signs * np.random.default_rng(0).uniform(1, 2, n)
    E = csr_array((amounts, columns, np.arange(n + 1, dtype=columns.dtype)), shape=A.shape)
    triangles, growth = _stable_factors(replace(arranged, matrix=arranged.matrix + E))
    if triangles is None or growth * shift > MOST_OBLIQUENESS:
        return None
    return Factors(triangles, complete=True)


def _pseudo_inverse(A: csr_array, damping: float) -> Embedded:
    """(AᴴA + δ²)⁻¹·Aᴴ of the equilibrated A, which is a corner of [[δ, A], [Aᴴ, −δ]]⁻¹."""
    arranged, n = Arranged.equilibrated(A, SINGULAR_SWEEPS), A.shape[0]
    S, delta = arranged.matrix, damping * eye_array(n)
    factors = _factor(canonical(block_array([[delta, S], [S.T.conj(), -delta]], format="csr")))
    inward = diags_array(arranged.rows.scale, shape=(2 * n, n), format="csr")
    outward = diags_array(arranged.columns.scale, offsets=n, shape=(n, 2 * n), format="csr")
    return Embedded(Matrix(inward), factors, Matrix(outward))


def _stable_factors(A: Arranged) -> tuple[Triangles | None, float]:
    """The factors, unless a pivot is zero, and a lower bound on the condition number."""
    weak = weak_diagonal(A.matrix)
    if (partner := partners(A.matrix, weak)) is not None:
        ordered, options = in_symmetric_order(A, weak, partner)
        triangles = ordered.factor_rows(splu, **options, **_SUPERNODES)
        if triangles is None:
            return None, np.inf
        error, condition = _probe(A, triangles)
        if error <= STABLE:
            return triangles, condition
        del triangles
    triangles = A.factor_columns(splu)  # partial pivoting, in an order that allows for any pivots
    return triangles, _probe(A, triangles)[1] if triangles else np.inf


def _probe(A: Arranged, triangles: Triangles) -> tuple[float, float]:
    """The backward error of a solve with the equilibrated matrix, and its inverse's least norm.

    A solution that is large lies along a vector that the matrix nearly annihilates, and a second
    step of inverse iteration tells how nearly.
    """
    solve = A.inverse(triangles)
    with np.errstate(all="ignore"):
        b = np.random.default_rng(0).standard_normal(A.matrix.shape[0])
        x = solve(b)
        size = abs(x).max(initial=1)
        error = abs(b - A.matrix @ x).max(initial=0) / size
        growth = size if size < 1 / np.sqrt(_EPS) else max(size, abs(solve(x / size)).max())
    return float(error), float(growth) if np.isfinite(growth) else np.inf
