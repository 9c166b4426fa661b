"""Matrices and blocks whose rows are spread over MPI ranks.

Every function here is collective: all ranks of the communicator call it. An error on one rank is
raised on all of them.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.sparse import csr_array

from ._backends import Backend, backend_for, location, on_host
from ._checks import checked_array, checked_csr, checked_integer, checked_operator, working_dtype
from ._halo import Halo, HaloOperator, PreparedHalo
from ._operators import Operator, is_matrix_free, is_sparse

if TYPE_CHECKING:
    from ._mpi import MpiReductions

__all__ = ["DistributedMatrix", "gather", "local_gpu", "scatter", "scatter_matrix"]


class DistributedMatrix:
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

    def __init__(self, local_rows: Any, comm: Any) -> None:
        with _call_on(comm) as reductions:
            rows = _host_csr(local_rows, "local_rows")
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
            self._halo = Halo(rows.astype(self.dtype, copy=False), starts, reductions)
        self._local_shape = self._halo.diagonal.shape
        self._location = location(local_rows) or "cpu"
        self._prepared: dict[tuple[Backend, np.dtype], PreparedHalo] = {}

    def __repr__(self) -> str:
        return (
            f"<DistributedMatrix of shape {self.shape} and dtype {self.dtype} on "
            f"{len(self.shares)} ranks, with rows {self.rows.start}:{self.rows.stop} here>"
        )

    def __matmul__(self, X: Any) -> Any:
        """This rank's rows of A·X, from its rows of a vector or block X."""
        with _call_on(self.comm) as reductions:
            X = _checked_block(X, "X")
            backend = backend_for(A=self, X=X)
            if len(X) != self._local_shape[0]:
                raise ValueError(
                    f"X has {len(X)} rows on rank {reductions.rank}, "
                    f"which holds {self._local_shape[0]} rows of A"
                )
            dtype = working_dtype(self.dtype, *_dtypes_of_like_blocks(X, reductions))
            block = backend.asarray(X[:, None] if X.ndim == 1 else X, dtype)
            out = backend.empty(block.shape, dtype)
            if block.shape[1]:
                self._bind(backend, dtype, reductions).apply(block, out)
            return out.reshape(X.shape)

    def _bind(self, backend: Backend, dtype: np.dtype, reductions: Any) -> Operator:
        if not hasattr(reductions, "spans") or not reductions.spans(self.comm):
            raise ValueError("a DistributedMatrix must be on the same ranks as the solve's `comm`")
        key = backend, np.dtype(dtype)
        if key not in self._prepared:
            self._prepared[key] = PreparedHalo(self._halo, *key)
        return HaloOperator(self._prepared[key], reductions, self.nnz / max(self.shape[0], 1))

    def _diagonal_block(self) -> Any:
        """The square block that couples this rank's rows to each other, where the matrix lives."""
        D = self._halo.diagonal
        return backend_for("cuda").sparse.csr_matrix(D) if self._location == "cuda" else D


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
    with _call_on(comm) as reductions:
        parts = {}
        if _is_root(root, reductions):
            parts = _cut(checked_operator(_host_csr(A, "A"), "A"), shares, reductions.size)
        return DistributedMatrix(reductions.deliver(parts)[root], comm)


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
    with _call_on(comm) as reductions:
        parts = {}
        if _is_root(root, reductions):
            parts = _cut(on_host(_checked_block(B, "B")), shares, reductions.size)
        return np.require(reductions.deliver(parts)[root], requirements=["C", "W"])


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
    with _call_on(comm) as reductions:
        X = on_host(_checked_block(X, "X"))
        is_root = _is_root(root, reductions)
        _dtypes_of_like_blocks(X, reductions)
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
    with _call_on(comm) as reductions:
        cuda = backend_for("cuda").xp.cuda
        return cuda.Device(reductions.machine.rank % cuda.runtime.getDeviceCount())


@contextmanager
def _call_on(comm: Any) -> Iterator["MpiReductions"]:
    from ._mpi import MpiReductions

    reductions = MpiReductions(comm)
    with reductions.together():
        yield reductions


def _host_csr(A: Any, name: str) -> csr_array:
    if hasattr(A, "_bind") or (is_matrix_free(A) and not is_sparse(A)):
        raise TypeError(f"{name} must be a sparse or dense matrix, not a {type(A).__name__}")
    A = on_host(A if is_sparse(A) else checked_array(A, name, "a sparse or dense matrix"))
    if A.ndim != 2:
        raise ValueError(f"{name} must be 2-D, not of shape {A.shape}")
    if not is_sparse(A):
        A = csr_array(A.astype(working_dtype(A.dtype), copy=False))
    return csr_array(checked_csr(A, name))


def _checked_block(X: Any, name: str) -> Any:
    X = checked_array(X, name)
    if X.ndim not in (1, 2):
        raise ValueError(f"{name} must be 1-D or 2-D, not of shape {X.shape}")
    return X


def _dtypes_of_like_blocks(X: Any, reductions: "MpiReductions") -> tuple[np.dtype, ...]:
    """Every rank's dtype, once it is sure that they have the same columns."""
    shapes, dtypes = zip(*reductions.gather((X.shape, X.dtype)), strict=True)
    for rank, shape in enumerate(shapes):
        if shape[1:] != shapes[0][1:]:
            raise ValueError(f"X has shape {shapes[0]} on rank 0, but {shape} on rank {rank}")
    return dtypes


def _is_root(root: Any, reductions: "MpiReductions") -> bool:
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
