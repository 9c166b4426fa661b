"""A sparse matrix whose rows are spread over ranks."""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.sparse import csr_array

from .._backends import Backend, backend_for, location, on_host
from .._matrix import SpreadMatrix
from .._matrix.csr import in_double, with_dtype
from .._mpi.halo import Halo, PreparedHalo
from .._mpi.shard import Shard
from .arrays import checked_array, is_matrix_free, is_sparse, require_numbers, working_dtype
from .calls import Collective, public
from .operators import Ours, canonical_csr

if TYPE_CHECKING:
    from .._mpi.reductions import MpiReductions


class DistributedMatrix(Ours, Collective):
    """A square sparse matrix of which each rank holds some consecutive rows.

    The solvers and preconditioners accept it as ``A``, and then take and return this rank's rows
    of ``B`` and ``X``. So does ``A @ X``. A product exchanges rows of ``X`` only with the ranks
    that need them, while it multiplies by the diagonal block.

    Parameters
    ----------
    local_rows : (rows, n) sparse or dense matrix, on the host or the GPU
        This rank's rows, with global column indices. They follow those of the rank before.
        Shares may be uneven or empty. The entries are copied.
    comm : mpi4py communicator

    Attributes
    ----------
    comm : mpi4py communicator
    shape : (int, int)
        Of the whole matrix.
    dtype : numpy.dtype
        The common type of all ranks' rows, with integers as float64.
    nnz : int
        The entries stored on all ranks together.
    shares : tuple of int
        How many rows each rank holds.
    rows : slice
        The global indices of this rank's rows.

    Examples
    --------
    >>> import numpy as np
    >>> from mpi4py import MPI
    >>> from krylovqr import block_cg, gallery
    >>> from krylovqr.distributed import DistributedMatrix
    >>> comm = MPI.COMM_WORLD
    >>> first, last = 100 * comm.rank // comm.size, 100 * (comm.rank + 1) // comm.size
    >>> A = DistributedMatrix(gallery.poisson((10, 10))[first:last], comm)
    >>> x, info = block_cg(A, np.ones(last - first), rtol=1e-10)
    >>> A.shape, info, np.allclose(A @ x, 1)
    ((100, 100), 0, True)
    """

    __array_ufunc__ = None  # so that ``X @ A`` is refused, and not tried entry by entry

    @public
    def __init__(self, local_rows: Any, comm: Any) -> None:
        with call_on(comm) as reductions:
            rows = checked_rows(local_rows, "local_rows")
            shapes, dtypes, entries = zip(
                *reductions.gather((rows.shape, rows.dtype, int(rows.nnz))), strict=True
            )
            self.shares = tuple(int(shape[0]) for shape in shapes)
            starts = np.cumsum([0, *self.shares])
            n = int(starts[-1])
            for rank, (_, columns) in enumerate(shapes):
                if columns != n:
                    raise ValueError(
                        f"local_rows has {columns} columns on rank {rank}, but the ranks hold {n} "
                        "rows in all: the matrix must be square, with global column indices"
                    )
            self.comm, self.shape, self.nnz = comm, (n, n), sum(entries)
            self.dtype = working_dtype(*dtypes)
            self.rows = slice(int(starts[comm.rank]), int(starts[comm.rank + 1]))
            rows = with_dtype(rows, self.dtype)
            self._halo = Halo(Shard.from_rows(rows, starts, reductions))
        self._location = location(local_rows) or "cpu"
        self._prepared: dict[tuple[Backend, np.dtype], PreparedHalo] = {}

    def __repr__(self) -> str:
        return (
            f"<DistributedMatrix of shape {self.shape} and dtype {self.dtype} on "
            f"{len(self.shares)} ranks, with rows {self.rows.start}:{self.rows.stop} here>"
        )

    def __matmul__(self, X: Any) -> Any:
        """This rank's rows of A·X, from its rows of a vector or block X."""
        with call_on(self.comm) as reductions:
            X = checked_block(X, "X")
            backend = backend_for(A=self, X=X)
            if len(X) != (rows := self.shares[reductions.rank]):
                raise ValueError(
                    f"X has {len(X)} rows on rank {reductions.rank}, which holds {rows} rows of A"
                )
            dtype = working_dtype(self.dtype, *dtypes_of_like_blocks(X, reductions))
            block = backend.asarray(X[:, None] if X.ndim == 1 else X, dtype)
            out = backend.empty(block.shape, dtype)
            if block.shape[1]:
                self._linear_map().bind(backend, dtype, reductions).apply(block, out)
            return out.reshape(X.shape)

    @property
    def T(self) -> "DistributedMatrix":
        """The transpose, as a copy with the same shares. All ranks must ask for it."""
        return self._rearranged(Shard.transposed)

    @property
    def H(self) -> "DistributedMatrix":
        """The conjugate transpose, as a copy with the same shares. All ranks must ask for it."""
        return self._rearranged(Shard.adjoint)

    def _rearranged(self, change: Callable[[Shard], Shard]) -> "DistributedMatrix":
        other = copy.copy(self)
        with call_on(self.comm) as reductions:
            shard = self._halo.joined(reductions)
            shard = change(shard.with_values(in_double(shard.local).data))
            other._halo = Halo(shard.with_values(shard.local.data.astype(self.dtype, copy=False)))
        other._prepared = {}
        return other

    def _communicator(self) -> Any:
        return getattr(self, "comm", None)

    def _linear_map(self) -> SpreadMatrix:
        """Anew for each call, since what a set-up finds out takes as much memory as the matrix."""
        A = SpreadMatrix(self._halo, self.nnz / max(self.shape[0], 1), self.comm, self.dtype)
        A.location, A.prepared = self._location, self._prepared
        return A


@contextmanager
def call_on(comm: Any) -> Iterator["MpiReductions"]:
    from .._mpi.reductions import MpiReductions

    reductions = MpiReductions(comm)
    with reductions.together():
        yield reductions


def checked_rows(A: Any, name: str) -> csr_array:
    if isinstance(A, Ours) or (is_matrix_free(A) and not is_sparse(A)):
        raise TypeError(f"{name} must be a sparse or dense matrix, not a {type(A).__name__}")
    A = on_host(A if is_sparse(A) else checked_array(A, name, "a sparse or dense matrix"))
    if A.ndim != 2:
        raise ValueError(f"{name} must be 2-D, not of shape {A.shape}")
    require_numbers(A.dtype, name)
    return canonical_csr(A if is_sparse(A) else csr_array(A.astype(working_dtype(A.dtype))), name)


def checked_block(X: Any, name: str) -> Any:
    X = checked_array(X, name)
    if X.ndim not in (1, 2):
        raise ValueError(f"{name} must be 1-D or 2-D, not of shape {X.shape}")
    return X


def dtypes_of_like_blocks(X: Any, reductions: "MpiReductions") -> tuple[np.dtype, ...]:
    """Every rank's dtype, once it is sure that they have the same columns."""
    shapes, dtypes = zip(*reductions.gather((X.shape, X.dtype)), strict=True)
    for rank, shape in enumerate(shapes):
        if shape[1:] != shapes[0][1:]:
            raise ValueError(f"X has shape {shapes[0]} on rank 0, but {shape} on rank {rank}")
    return dtypes
