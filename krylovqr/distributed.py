"""Matrices and blocks whose rows are spread over MPI ranks.

Every function here is collective: all ranks of the communicator call it. An error on one rank is
raised on all of them.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from ._api.calls import public
from ._api.distributed_matrix import (
    DistributedMatrix,
    call_on,
    checked_block,
    checked_rows,
    dtypes_of_like_blocks,
)
from ._api.values import checked_integer
from ._backends import backend_for, on_host
from ._space.reductions import Reductions

__all__ = ["DistributedMatrix", "gather", "local_gpu", "scatter", "scatter_matrix"]


@public
def scatter_matrix(
    A: Any, comm: Any, *, root: int = 0, shares: Sequence[int] | None = None
) -> DistributedMatrix:
    """Spread a matrix that one rank holds over all ranks.

    Parameters
    ----------
    A : (n, n) sparse or dense matrix
        Read on ``root`` only; the other ranks may pass None.
    comm : mpi4py communicator
    root : int
    shares : sequence of int, optional
        How many rows each rank gets; read on ``root`` only. By default they are as even as can be.

    Returns
    -------
    DistributedMatrix
        On the host.

    Examples
    --------
    >>> from mpi4py import MPI
    >>> from krylovqr import distributed, gallery
    >>> comm = MPI.COMM_WORLD
    >>> A = distributed.scatter_matrix(gallery.poisson(50) if comm.rank == 0 else None, comm)
    >>> A.shape, sum(A.shares)
    ((50, 50), 50)
    """
    with call_on(comm) as reductions:
        parts = {}
        if _is_root(root, reductions):
            parts = _cut(_checked_whole(A), shares, reductions.size)
        return DistributedMatrix(reductions.deliver(parts)[root], comm)


@public
def scatter(B: Any, comm: Any, *, root: int = 0, shares: Sequence[int] | None = None) -> np.ndarray:
    """Spread the rows of a vector or block that one rank holds over all ranks.

    Parameters
    ----------
    B : (n,) or (n, k) array
        Read on ``root`` only; the other ranks may pass None.
    comm : mpi4py communicator
    root : int
    shares : sequence of int, optional
        How many rows each rank gets, such as a matrix's ``shares``; read on ``root`` only. The
        default is that of `scatter_matrix`.

    Returns
    -------
    numpy.ndarray
        This rank's rows.

    Examples
    --------
    >>> import numpy as np
    >>> from mpi4py import MPI
    >>> from krylovqr import distributed
    >>> comm = MPI.COMM_WORLD
    >>> B = distributed.scatter(np.ones((50, 3)) if comm.rank == 0 else None, comm)
    >>> comm.allreduce(len(B)), B.shape[1]
    (50, 3)
    """
    with call_on(comm) as reductions:
        parts = {}
        if _is_root(root, reductions):
            parts = _cut(on_host(checked_block(B, "B")), shares, reductions.size)
        return np.require(reductions.deliver(parts)[root], requirements=["C", "W"])


@public
def gather(X: Any, comm: Any, *, root: int = 0) -> np.ndarray | None:
    """Collect all ranks' rows of a vector or block on one rank.

    Parameters
    ----------
    X : (rows,) or (rows, k) array, on the host or the GPU
        This rank's rows.
    comm : mpi4py communicator
    root : int

    Returns
    -------
    numpy.ndarray or None
        All rows on ``root``, and None on the other ranks.

    Examples
    --------
    >>> from mpi4py import MPI
    >>> from krylovqr import distributed
    >>> comm = MPI.COMM_WORLD
    >>> x = distributed.gather([comm.rank], comm)
    >>> x is None or x.tolist() == list(range(comm.size))
    True
    """
    with call_on(comm) as reductions:
        X = on_host(checked_block(X, "X"))
        is_root = _is_root(root, reductions)
        dtypes_of_like_blocks(X, reductions)
        parts = reductions.deliver({root: X})
        return np.concatenate(list(parts.values())) if is_root else None


def local_gpu(comm: Any) -> Any:
    """The GPU for this rank: the ranks on a machine take its visible GPUs in turn.

    Parameters
    ----------
    comm : mpi4py communicator

    Returns
    -------
    cupy.cuda.Device
        Make it current, with ``with`` or its ``use()``, before creating arrays or solving.

    Examples
    --------
    >>> with distributed.local_gpu(comm):  # doctest: +SKIP
    ...     X, info = krylovqr.block_cg(A, B, device="cuda")
    """
    with call_on(comm) as reductions:
        cuda = backend_for("cuda").xp.cuda
        return cuda.Device(reductions.machine.rank % cuda.runtime.getDeviceCount())


def _checked_whole(A: Any) -> Any:
    A = checked_rows(A, "A")
    if A.shape[0] != A.shape[1]:
        raise ValueError(f"A must be square, not of shape {A.shape}")
    return A


def _is_root(root: Any, reductions: Reductions) -> bool:
    roots = set(reductions.gather(checked_integer(root, "root", 0)))
    if len(roots) > 1 or root >= reductions.size:
        raise ValueError(
            f"root must be the same rank everywhere, below {reductions.size}, not {sorted(roots)}"
        )
    return root == reductions.rank


def _cut(whole: Any, shares: Sequence[int] | None, ranks: int) -> dict[int, Any]:
    """Each rank's rows."""
    n = whole.shape[0]
    if shares is None:
        shares = [n // ranks + (rank < n % ranks) for rank in range(ranks)]
    if not np.iterable(shares):
        raise TypeError(f"shares must be a sequence of row counts or None, not {shares!r}")
    shares = [checked_integer(share, "each of shares", 0) for share in shares]
    if len(shares) != ranks or sum(shares) != n:
        raise ValueError(f"shares must be {ranks} row counts that add up to {n}, not {shares}")
    return {rank: whole[a:b] for rank, (a, b) in enumerate(pairwise(np.cumsum([0, *shares])))}
