"""The processes that run one command: this one alone, or all that ``mpiexec`` started."""

import os
from typing import Any, Self

import numpy as np
from scipy.sparse import csr_array

from .. import distributed
from .._api.operators import canonical_csr
from .._matrix import Matrix
from .._matrix.numbering import locality_order
from .._mpi import reductions_for

#: Rows are reordered if more than this share of the entries couple ranks, and that halves them.
MANY_CROSSINGS = 0.1

# What launchers set: Open MPI; MPICH, Intel MPI and Slurm's PMI; MVAPICH; Slurm's PMIx.
_RANK_AND_SIZE = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("PMI_RANK", "PMI_SIZE"),
    ("MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE"),
    ("PMIX_RANK", "SLURM_STEP_NUM_TASKS"),
)


def launched_rank() -> int:
    return _launch()[0]


def _launch() -> tuple[int, int]:
    """This rank and the number of ranks, from the environment: importing mpi4py starts MPI."""
    for names in _RANK_AND_SIZE:
        rank, size = (os.environ.get(name, "") for name in names)
        if rank.isdecimal() and size.isdecimal():
            return int(rank), int(size)
    return 0, 1


class Ranks:
    """Rank 0, the root, reads, writes and prints. All methods are collective."""

    def __init__(self, comm: Any = None) -> None:
        self.comm, self.reductions = comm, reductions_for(comm)
        self.size, self.is_root = self.reductions.size, self.reductions.rank == 0
        #: On the root, the file's row for each scattered one, if they differ.
        self.order: np.ndarray | None = None
        #: A block in which an error on one rank is raised on all.
        self.together = self.reductions.together

    @classmethod
    def connect(cls) -> Self:
        _, size = _launch()
        if size < 2:
            return cls()
        try:
            from mpi4py import MPI
        except (ImportError, RuntimeError) as error:
            raise ImportError(
                f"{size} ranks were started, but mpi4py cannot be loaded ({error}). "
                "Run `pip install mpi4py`"
            ) from error
        if MPI.COMM_WORLD.size != size:
            raise OSError(
                f"{size} ranks were started, but mpi4py sees {MPI.COMM_WORLD.size}. "
                "Use the mpiexec of the MPI library that mpi4py loads"
            )
        return cls(MPI.COMM_WORLD)

    def broadcast(self, value: Any) -> Any:
        """The root's value."""
        return self.reductions.gather(value if self.is_root else None)[0]

    def scatter(self, A: Any, B: Any, x0: Any, may_reorder: bool) -> tuple[Any, Any, Any]:
        """This rank's rows of the root's system."""
        if self.comm is None:
            return A, B, x0
        if self.is_root and may_reorder:
            self.order, A = _with_fewer_crossings(A, self.size)
        if self.order is not None:
            B, x0 = B[self.order], None if x0 is None else x0[self.order]
        A, B = distributed.scatter_matrix(A, self.comm), distributed.scatter(B, self.comm)
        return A, B, distributed.scatter(x0, self.comm) if self.broadcast(x0 is not None) else None

    def gather(self, X: Any) -> Any:
        """All rows, on the root."""
        X = X if self.comm is None else distributed.gather(X, self.comm)
        return X if self.order is None else X[np.argsort(self.order)]

    def take_gpus_in_turn(self) -> None:
        if self.comm is not None:
            distributed.local_gpu(self.comm).use()


def _with_fewer_crossings(A: csr_array, ranks: int) -> tuple[np.ndarray | None, csr_array]:
    def crossings(A: csr_array) -> int:
        owners = np.arange(A.shape[0]) * ranks // A.shape[0]
        return int((owners.repeat(np.diff(A.indptr)) != owners[A.indices]).sum())

    before = crossings(A) if A.nnz else 0
    if before <= MANY_CROSSINGS * A.nnz:
        return None, A
    matrix = Matrix(canonical_csr(A, "A"))
    order = locality_order(matrix.array, matrix.node_size)
    reordered = matrix.renumbered(order).array
    return (order, reordered) if crossings(reordered) < before / 2 else (None, A)
