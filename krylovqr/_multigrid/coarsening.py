"""Smoothed aggregation, level by level, on one process or across ranks."""

from dataclasses import replace

import numpy as np

from .._backends import on_host
from .._backends.host_sparse import TooManyEntries
from .._backends.sparse import suits_host
from .._matrix import Symmetry
from .._mpi.shard import Shard
from . import near_null
from .grid import Grid, merged_starts
from .hierarchy import Hierarchy
from .options import COARSE_ROWS, Options
from .transfers import ByConstants, ByVectors, block_traces

STALLED = 0.9  # a level that keeps more than this share of the nodes is not worth having
MOST_FILL = 2  # times the entries of the level above; beyond it, P is not smoothed
ROWS_PER_RANK = 500  # with fewer, a coarse level's messages take longer than its products
MOST_POSITIVE = 0.4  # of the diagonal, on average; quadratic and cubic elements stay below it
TRACE_MISFIT = 0.05  # in the mean relative row sum, by which traces may be worse than A itself
#: A level's entries cost 40 bytes each to take to the host and back, against the 12 of one of A's.
#: So a GPU hands over a level only if it has this share of A's entries, and a tenth of its bytes.
HOST_SHARE = 1 / 32


def coarsen(fine: Grid, nodes: int, options: Options) -> Hierarchy:
    """The hierarchy of a grid with so many unknowns in a node.

    It is built for a matrix with whole nodes on each rank, and in units that make a single
    near-null vector constant. The first transfers then take in that change.
    """
    symmetry, reductions = options.symmetry or fine.symmetry, fine.A.reductions
    if options.max_levels == 1 or options.is_coarse_enough(fine.A.columns, nodes):
        return _levels(fine, nodes, symmetry, None, options)
    given, whole = fine.A.starts, -(-fine.A.starts // nodes) * nodes
    grid, move = fine, None
    if (given != whole).any():
        grid, move = _moved(fine, whole), Shard.identity(whole, given, reductions)
    B, BH = (V if V is None else fine.A.placed(V) for V in (options.B, options.BH))
    B, BH = (V if V is None or move is None else move.times(V) for V in (B, BH))

    if nodes == 1 and _can_scale(B, grid.A) and _can_scale(BH, grid.A):
        hierarchy = _with_near_null_scaling(grid, symmetry, B, BH, options)
        hierarchy.misses_modes |= (
            B is None and symmetry == "hermitian" and _is_unlike_diffusion(grid.A)
        )
        return hierarchy
    vectors = _near_null_vectors(grid.A, nodes, symmetry, B, BH)
    hierarchy = _levels(grid, nodes, symmetry, vectors, options)
    hierarchy.misses_modes = B is None  # the rotations
    hierarchy.grids[0] = fine
    if move is not None and hierarchy.P:
        hierarchy.P[0] = move.transposed().product(hierarchy.P[0])
        hierarchy.R[0] = hierarchy.R[0].product(move)
    return hierarchy


def _is_unlike_diffusion(A: Shard) -> bool:
    """Whether so many couplings have the wrong sign that constants are not the only slow modes."""
    return A.total(A.summary.positive_sums.clip(0, 1)) > MOST_POSITIVE * A.columns


def _can_scale(V: np.ndarray | None, A: Shard) -> bool:
    """Whether there is no vector, or just one that has no zeros."""
    return V is None or (V.shape[1] == 1 and not A.total(V == 0))


def _with_near_null_scaling(
    fine: Grid, symmetry: Symmetry, B: np.ndarray | None, BH: np.ndarray | None, options: Options
) -> Hierarchy:
    """From the hierarchy of diag(left)·A·diag(right), whose rows and columns sum to about 0."""
    A = fine.A
    right = near_null.scaling(A, symmetry, None if B is None else B[:, 0])
    if symmetry == "nonsymmetric":
        given = None if BH is None else BH[:, 0].conj()
        left = near_null.scaling(A.transposition, symmetry, given)
    else:
        left = right.conj() if symmetry == "hermitian" and right is not None else right
    if left is None and right is None:
        return _levels(fine, 1, symmetry, None, options)

    left, right = (A.xp.ones(A.rows) if units is None else units for units in (left, right))
    kept = symmetry if symmetry == fine.symmetry else "nonsymmetric"
    grid = Grid(A.scaled(left, right), abs(left * fine.scale * right), kept, fine.eps)
    hierarchy = _levels(grid, 1, symmetry, None, options)
    hierarchy.start_from(replace(fine, damping=grid.row_damping), left, right)
    hierarchy.misses_modes = B is None and symmetry == "hermitian"  # the units are only estimated
    return hierarchy


def _near_null_vectors(
    A: Shard, nodes: int, symmetry: Symmetry, B: np.ndarray | None, BH: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray] | None:
    """Those of A and of its adjoint; None if they are the constants, and the traces agree."""
    sides = [(A, B)] + ([(A.adjoint(), BH)] if symmetry == "nonsymmetric" else [])
    guesses = [near_null.first_guess(side, symmetry) for side, _ in sides]
    if all(V is None for V in (B, BH, *guesses)) and _has_elliptic_traces(A, nodes):
        return None
    constants = A.xp.tile(A.xp.eye(nodes), (A.rows // nodes, 1))
    vectors = []
    for (side, V), guess in zip(sides, guesses, strict=True):
        if V is None and B is not None:
            V = B
        elif V is None:
            V = constants if guess is None else constants * guess[:, None]
        vectors.append(near_null.relaxed(side, V) if symmetry == "hermitian" else V)
    B, BH = (V.astype(A.local.dtype) for V in (vectors[0], vectors[-1]))
    if B.shape != BH.shape:
        raise ValueError(f"BH must have the shape of B, {B.shape}, not {BH.shape}")
    return B, BH


def _has_elliptic_traces(A: Shard, nodes: int) -> bool:
    """Whether each unknown's own couplings sum to about zero, as a whole row's do."""
    traces = block_traces(A, nodes)
    excess = nodes * A.total(abs(traces.summary.sums)) - A.total(abs(A.summary.sums))
    return excess <= TRACE_MISFIT * A.columns


def _levels(
    grid: Grid,
    nodes: int,
    symmetry: Symmetry,
    vectors: tuple[np.ndarray, np.ndarray] | None,
    options: Options,
) -> Hierarchy:
    hierarchy, reductions = Hierarchy([grid]), grid.A.reductions
    while len(hierarchy.grids) < options.max_levels:
        grid = hierarchy.grids[-1]
        if options.is_coarse_enough(grid.A.columns, nodes):
            hierarchy.dense_rows = max(hierarchy.dense_rows, grid.A.columns)
            break
        step: ByConstants | ByVectors = (
            ByVectors(grid, nodes, symmetry, *vectors)
            if vectors
            else ByConstants(grid, nodes, symmetry)
        )
        if not 0 < step.aggregates.count <= STALLED * grid.A.columns / nodes:
            break
        A, P, R = _galerkin(grid.A, step)
        nodes, vectors = step.coarse_nodes, step.coarse_vectors

        holders = np.count_nonzero(np.diff(A.starts))
        if (fewer := max(A.columns // ROWS_PER_RANK, 1)) < holders:
            move = Shard.identity(merged_starts(A.starts, fewer), A.starts, reductions)
            back = move.transposed()
            A, P, R = move.product(A, back), P.product(back), move.product(R)
            vectors = vectors and (move.times(vectors[0]), move.times(vectors[1]))
        if suits_host(A.local) and A.local.nnz <= HOST_SHARE * hierarchy.grids[0].A.local.nnz:
            A, vectors = A.on_host(), vectors and (on_host(vectors[0]), on_host(vectors[1]))
        hierarchy.extend(A, P, R, symmetry)
    return hierarchy


def _galerkin(A: Shard, step: ByConstants | ByVectors) -> tuple[Shard, Shard, Shard]:
    """R·A·P, P and R. Smoothing is given up where it fills in, as on graphs of small diameter."""
    limit = MOST_FILL * max(A.local.nnz, A.entries / A.reductions.size, COARSE_ROWS**2)
    try:
        P, R = step.transfers(smooth=True)
        return R.product(A, P, limit=limit), P, R
    except TooManyEntries:
        P, R = step.transfers(smooth=False)
        return R.product(A, P), P, R


def _moved(grid: Grid, starts: np.ndarray) -> Grid:
    A = grid.A.moved(starts)
    return replace(grid, A=A, scale=abs(A.summary.diagonal))
