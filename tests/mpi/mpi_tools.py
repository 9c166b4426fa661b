"""What the tests that run on every rank share. Importing it does not start MPI."""

import os
import pickle

import numpy as np

LAYOUTS = ["even", "uneven", "empty"]


def world():
    from mpi4py import MPI

    size = MPI.COMM_WORLD.size  # it is 1 under the launcher of another library
    assert size == int(os.environ.get("LAUNCHED_RANKS", size))
    return MPI.COMM_WORLD


def is_last():
    return world().rank == world().size - 1


def my_rows(n, layout="even"):
    """With ``"uneven"`` rank 0 has one row; with ``"empty"`` the last rank but one has none."""
    size, rank = world().size, world().rank
    weights = np.ones(size) if layout == "even" else np.arange(1.0, size + 1)
    if layout == "empty" and size > 1:
        weights[-2] = 0
    cuts = [0, *(n * weights.cumsum() // weights.sum()).astype(int).tolist()]
    if layout == "uneven" and size > 1:
        cuts[1] = min(cuts[1], 1)
    return slice(cuts[rank], cuts[rank + 1])


def spread(A, layout="even"):
    from krylovqr.distributed import DistributedMatrix

    return DistributedMatrix(A[my_rows(A.shape[0], layout)], world())


def whole(X):
    """All ranks' rows on every rank, by mpi4py alone."""
    return np.concatenate(world().allgather(X))


def assert_same_everywhere(*values):
    """To the bit."""
    mine = [v.tobytes() if isinstance(v, np.ndarray) else pickle.dumps(v) for v in values]
    assert all(theirs == mine for theirs in world().allgather(mine))


def traffic():
    """The running count of what this rank has sent on the world communicator."""
    from krylovqr._mpi import reductions_for

    return reductions_for(world()).channel.traffic


class RowsOf:
    """A user's matrix-free operator, which does its own communication in every product."""

    def __init__(self, A, rows):
        self.rows, self.dtype, self.calls = A[rows], A.dtype, 0
        self.shape = (self.rows.shape[0],) * 2

    def matvec(self, x):
        self.calls += 1
        return self.rows @ whole(x)
