"""Algebraic multigrid: a V-cycle on a whole block, made of sparse products alone."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator

from ..._backends.threads import serial_blas
from ..._mpi.shard import Shard
from ..._operators.arguments import checked_flag, checked_integer
from ..._operators.numbering import is_badly_numbered, locality_order
from .._input import MatrixInput
from .._interface import linear_operator
from .._structure import (
    Symmetry,
    field_count,
    interleaved_order,
    node_sizes,
    shard_symmetry,
)
from . import with_pyamg
from .coarsening import coarsen
from .cycle import Level, cycle_through
from .grid import Grid
from .options import Options

__all__ = ["Level", "amg"]  # pickles of format 1 look for Level here


def amg(
    A: Any,
    B: Any = None,
    *,
    sweeps: int = 1,
    coupled: bool = False,
    mixed_precision: bool = True,
    **options: Any,
) -> LinearOperator:
    """One V-cycle of smoothed aggregation, for elliptic problems such as diffusion or elasticity.

    The hierarchy is built on the host. The cycle runs where the blocks live, with polynomial
    smoothers, and is Hermitian positive definite if A is. A may be unsymmetric, its rows may be in
    different units, and some may be empty.

    Parameters
    ----------
    A : sparse matrix, dense array, DistributedMatrix or pyamg.MultilevelSolver
        Square, on the host or a GPU. Unknowns that form nodes, as the blocks of a BSR matrix or
        the pattern show, are coarsened together. Of a ready solver, the matrices are used, and
        not its smoothers.
    B : array, shape (n,) or (n, m), optional
        Vectors that A nearly annihilates, such as the rigid motions of an elastic body. The
        default is a constant in each unknown of a node.
    sweeps : int
        Applications of the smoother before and after each coarse correction.
    coupled : bool
        For a DistributedMatrix: build one hierarchy across all ranks, which then apply it
        together. By default each rank treats its diagonal block alone.
    mixed_precision : bool
        Let a double-precision solve run the cycle in single precision, where the range and the
        conditioning of A allow it. ``M @ X`` never does.
    **options
        Keywords of `pyamg.smoothed_aggregation_solver`: ``BH``, ``symmetry``, ``max_levels`` and
        ``max_coarse``. With ``strength``, ``aggregate``, ``smooth``, ``improve_candidates`` or
        ``diagonal_dominance``, PyAMG builds the hierarchy, more slowly and within each rank.

    Returns
    -------
    LinearOperator
        SciPy's, or CuPy's if A is on a GPU.

    Raises
    ------
    numpy.linalg.LinAlgError
        If a row that is not empty has a zero on the diagonal, or coarsening breaks down.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy.sparse.linalg import cg
    >>> from krylovqr import gallery, preconditioners
    >>> A = gallery.poisson((100, 100))
    >>> x, info = cg(A, np.ones(10_000), M=preconditioners.amg(A), maxiter=10)
    >>> info
    0
    """
    ready = hasattr(A, "levels")
    source = MatrixInput(A.levels[0].A if ready else A)
    with source.reductions.together(), serial_blas, np.errstate(all="ignore"):
        sweeps = checked_integer(sweeps, "sweeps", least=1)
        coupled = checked_flag(coupled, "coupled") and source.distributed
        mixed_precision = checked_flag(mixed_precision, "mixed_precision")
        if ready and (B is not None or options):
            raise TypeError("a MultilevelSolver is already built: give B and options to PyAMG")
        chosen = Options.checked(options, B, source, coupled)
        _require_agreement(source, coupled, (sweeps, mixed_precision, chosen.shared()))

        given = source.shard("amg", coupled)
        nodes, order = _block_size(A) or 1, None
        if not (ready or chosen.for_pyamg):
            nodes, order = _numbering(given, _block_size(A) or _node_size(given))
        fine = _fine_grid(given.renumbered(order), order, source)
        if ready:
            hierarchy = with_pyamg.from_solver(fine, A)
        elif chosen.for_pyamg:
            hierarchy = with_pyamg.coarsen(fine, nodes, chosen)
        else:
            hierarchy = coarsen(fine, nodes, chosen.in_order(order))
        cycle = cycle_through(hierarchy, sweeps, order, mixed_precision)
    return linear_operator(cycle, source)


def surveyed_amg(source: MatrixInput, A: Shard, symmetry: Symmetry, B: Any) -> LinearOperator:
    """The coupled `amg` of a matrix that has been looked at, and whose arrays will not change."""
    with source.reductions.together(), serial_blas, np.errstate(all="ignore"):
        chosen = Options.checked({}, B, source, source.distributed)
        _require_agreement(source, source.distributed, chosen.shared())
        nodes, order = _numbering(A, _node_size(A))
        if source.distributed or order is not None or not _is_tidy(A.local):
            A = A.renumbered(order)
        hierarchy = coarsen(_fine_grid(A, order, source, symmetry), nodes, chosen.in_order(order))
        cycle = cycle_through(hierarchy, 1, order, True)
    return linear_operator(cycle, source)


def _is_tidy(A: csr_array) -> bool:
    return bool(A.indices.dtype == np.int32 and A.has_canonical_format and A.data.all())


def _require_agreement(source: MatrixInput, coupled: bool, settings: Any) -> None:
    if len(set(source.reductions.gather(settings if coupled else None))) > 1:
        raise ValueError("the ranks disagree on coupled, on amg's options, or on the columns of B")


def _block_size(A: Any) -> int | None:
    """The side of a BSR matrix's square blocks, if it is above 1."""
    rows, columns = getattr(A, "blocksize", (1, 1))
    return rows if rows == columns > 1 else None


def _node_size(A: Shard) -> int:
    """The largest that is seen by all ranks with at least half an even share of the rows."""
    has_say = 2 * A.rows * A.reductions.size >= A.columns
    views = A.reductions.gather(node_sizes(A.local, A.first) if has_say else None)
    sizes = set.intersection(*(view for view in views if view is not None))
    return max((size for size in sizes if A.columns % size == 0), default=1)


def _numbering(A: Shard, nodes: int) -> tuple[int, np.ndarray | None]:
    """The size of a node, and a better order of this rank's unknowns if there is one."""
    if nodes == A.reductions.size == 1 and (fields := field_count(A.local)) > 1:
        return fields, interleaved_order(A.local, fields)
    if A.first % nodes or A.rows % nodes or not is_badly_numbered(A.local, nodes):
        return nodes, None
    return nodes, locality_order(A.local, nodes)


def _fine_grid(
    A: Shard, order: np.ndarray | None, source: MatrixInput, symmetry: Symmetry | None = None
) -> Grid:
    """Of a tidy A that was put in that order. An empty row gets a diagonal of a usual size."""
    sizes = abs(A.summary.diagonal)
    zeros = np.flatnonzero(sizes < np.finfo(float).tiny)
    needy = zeros[A.local.indptr[zeros] < A.local.indptr[zeros + 1]]
    source.refuse_zeros("amg", needy if order is None else order[needy])
    if A.reductions.sum(np.array(len(zeros))):
        total, count = A.reductions.sum(np.array([A.summary.diagonal.real.sum(), A.rows]))
        filling = np.full(len(zeros), total / count or 1), (zeros, zeros)
        A = A.plus(replace(A, local=csr_array(filling, A.local.shape)))
        sizes = abs(A.summary.diagonal)
    eps = float(np.finfo(source.dtype).eps)
    return Grid(A, sizes, symmetry or shard_symmetry(A, sizes, eps), eps)
