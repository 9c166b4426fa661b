"""Algebraic multigrid: a V-cycle on a whole block, made of sparse products alone."""

from dataclasses import replace

import numpy as np

from .._backends import on_host
from .._backends.threads import serial_blas
from .._matrix import Matrix, falls_back_on_host
from .._matrix.numbering import Numbering
from . import with_pyamg
from .coarsening import coarsen
from .cycle import Cycle, cycle_through
from .grid import Grid
from .hierarchy import Hierarchy
from .options import Options

__all__ = ["Options", "amg"]


@falls_back_on_host
def amg(A: Matrix, options: Options | None = None) -> Cycle:
    """Smoothed aggregation across all ranks of A. The cycle may share A's arrays."""
    options = options or Options()
    with A.reductions.together(), serial_blas, np.errstate(all="ignore"):
        is_ours = options.ready is None and not options.for_pyamg
        nodes, order = A.numbering if is_ours else Numbering(options.block_size, None)
        cycle = cycle_through(_hierarchy(A, nodes, order, options), A, order, options)
        (A if is_ours else A.on_host).shard.drop_caches()
        return cycle


def _hierarchy(A: Matrix, nodes: int, order: np.ndarray | None, options: Options) -> Hierarchy:
    if options.ready is not None:
        return with_pyamg.from_solver(_fine_grid(A.on_host, order), options.ready)
    if options.for_pyamg:
        return with_pyamg.coarsen(_fine_grid(A.on_host, order), nodes, options)
    return coarsen(_fine_grid(A, order), nodes, options.in_order(order))


def _fine_grid(matrix: Matrix, order: np.ndarray | None) -> Grid:
    """Of the matrix in that order. An empty row gets a diagonal of a usual size."""
    A = matrix.shard
    if any(A.reductions.gather(order is not None)):
        A.drop_caches()
        A = A.renumbered(order)
    sizes = abs(A.summary.diagonal)
    zeros = np.flatnonzero(sizes < np.finfo(float).tiny)
    needy = on_host(zeros[A.local.indptr[zeros] < A.local.indptr[zeros + 1]])
    matrix.refuse_zeros("amg", needy if order is None else order[needy])
    if A.reductions.sum(np.array(len(zeros))):
        usual = A.total(A.summary.diagonal.real) / A.columns or 1.0
        starts = zeros.searchsorted(A.xp.arange(A.rows + 1))
        filling = A.algebra.csr(A.xp.full(len(zeros), usual), zeros, starts, A.local.shape)
        A = A.plus(replace(A, local=filling))
        sizes = abs(A.summary.diagonal)
    return Grid(A, sizes, matrix.symmetry, float(np.finfo(matrix.dtype).eps))
