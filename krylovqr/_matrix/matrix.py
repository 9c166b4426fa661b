"""A matrix with entries, which finds each fact about itself once, when it is first asked."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from scipy.sparse import csr_array

from .._backends import Backend, Tall, backend_for, location, on_host
from .._backends.arrays import index_type
from .._mpi.shard import Shard
from .._operators import DenseOperator, LinearMap, Operator, SparseOperator
from .._space.reductions import Reductions
from .csr import canonical, in_double
from .numbering import Numbering, is_badly_numbered, numbering_of
from .rows import RowSizes, device_row_norms, host_row_norms
from .structure import Symmetry, shared_node_size, symmetry_of

T = TypeVar("T")


def fact(find: Callable[[Any], T]) -> Callable[[Any], T]:
    """Makes a function of a `Matrix` run only once for it, and on all of its ranks together."""

    @functools.wraps(find)
    def remembered(A: "Matrix") -> T:
        if find.__name__ not in A.facts:  # threads that race here only repeat the work
            with A.reductions.together(), np.errstate(all="ignore"):
                A.facts[find.__name__] = find(A)
        return A.facts[find.__name__]

    return remembered


class Matrix(LinearMap):
    """A dense or CSR ``array`` of any shape, on the host or a GPU, which is never written to.

    The facts ask that a CSR array on the host be canonical: sorted, and without duplicates or
    zeros. From `diagonal` on, they are those of a square matrix.
    """

    #: Says in a message which part of the user's matrix this is.
    where = ""

    def __init__(self, array: Any, dtype: Any = None, **facts: Any) -> None:
        """``dtype`` is the precision to which the entries are known, by default their own."""
        self.array, self.dtype, self.location = array, dtype or array.dtype, location(array)
        self.facts, self.is_sparse = facts, hasattr(array, "indptr")
        self.prepared: dict[tuple[Backend, np.dtype], Any] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Matrix, (self.array, self.dtype)

    @staticmethod
    def from_diagonal(values: np.ndarray) -> "Matrix":
        n = len(values)
        rows = np.arange(n + 1, dtype=index_type(n))
        return Matrix(csr_array((values, rows[:-1], rows), shape=(n, n)))

    @property
    def shape(self) -> tuple[int, int]:
        return self.array.shape

    @functools.cached_property
    def reductions(self) -> Reductions:
        return Reductions()

    def bind(self, backend: Backend, dtype: np.dtype, reductions: Reductions) -> Operator:
        key = backend, np.dtype(dtype)
        if key not in self.prepared:
            kind = SparseOperator if self.is_sparse else DenseOperator
            self.prepared[key] = kind(backend, self.array, key[1])
        return self.prepared[key]

    def adjoint(self) -> "Matrix":
        AH = self.array.T.conj()
        return Matrix(AH.tocsr() if self.is_sparse else AH, self.dtype)

    def renumbered(self, order: np.ndarray, **facts: Any) -> "Matrix":
        """A[order][:, order], of a sparse matrix on the host."""
        return Matrix(canonical(self.array, order), self.dtype, **facts)

    @property
    def block(self) -> "Matrix":
        """The couplings among this process's own unknowns, as a matrix of this process alone."""
        return self

    @property
    @fact
    def csr(self) -> csr_array:
        """The entries of `block`: on the host, canonical, and in double precision."""
        if self.is_sparse and self.location == "cpu":
            return in_double(self.array)
        A = in_double(csr_array(on_host(self.array)))
        return canonical(A) if self.is_sparse else A

    @property
    @fact
    def shard(self) -> Shard:
        """This process's rows, as `csr` has them, but with their couplings to other ranks."""
        return Shard.block_diagonal(self.csr, self.reductions)

    @property
    def global_rows(self) -> int:
        return self.rows

    @property
    def entries(self) -> int:
        """How many all ranks have together."""
        return self.shard.entries

    @property
    def diagonal(self) -> np.ndarray:
        return self.shard.summary.diagonal

    @property
    @fact
    def row_norms(self) -> Tall:
        """The 1-norms, on the device that has the entries."""
        if not self.is_sparse:
            return abs(self.array).sum(axis=1, dtype=float)
        if location(self.array) == "cuda":
            return device_row_norms(self.array, backend_for("cuda"))
        return host_row_norms(self.shard)

    @property
    @fact
    def row_sizes(self) -> RowSizes:
        return RowSizes.of(self.row_norms, self.reductions)

    @property
    @fact
    def symmetry(self) -> Symmetry:
        """Up to rounding, in whatever units the rows are."""
        sizes = on_host(self.row_sizes.sizes)
        return symmetry_of(self.shard, sizes, float(np.finfo(self.dtype).eps))

    @property
    @fact
    def phase(self) -> complex:
        """The direction in which most of the diagonal points: ±1 for a real matrix."""
        return np.sign(self.reductions.sum(np.array(np.sign(self.diagonal).sum()))).item() or 1

    @property
    def sign(self) -> int:
        return -1 if self.phase.real < 0 else 1

    @property
    @fact
    def constraint_rows(self) -> np.ndarray:
        """Those, not empty, whose diagonal entry is zero or points against `phase`."""
        aligned = self.diagonal if self.phase == 1 else self.diagonal * np.conj(self.phase)
        rows, starts = np.flatnonzero(aligned.real <= 0), self.shard.local.indptr
        return rows[starts[rows] < starts[rows + 1]]

    @property
    @fact
    def constraints(self) -> int:
        """How many `constraint_rows` all ranks have together."""
        return int(self.reductions.sum(np.array(len(self.constraint_rows))))

    @property
    def may_be_definite(self) -> bool:
        """It takes a Hermitian matrix with one sign on its diagonal. No cheap test proves more."""
        return self.symmetry == "hermitian" and not self.constraints

    @property
    @fact
    def node_size(self) -> int:
        """How many consecutive unknowns form a node, as a displacement's components do."""
        return shared_node_size(self.shard)

    @property
    @fact
    def numbering(self) -> Numbering:
        return numbering_of(self.shard, self.node_size)

    @property
    @fact
    def misses_cache(self) -> bool:
        """Whether its products on the host are slow enough for `numbering` to be worth a look."""
        may_move = self.is_sparse and self.location == "cpu" and self.comm is None
        return may_move and is_badly_numbered(self.array)

    def refuse_zeros(self, method: str, rows: np.ndarray) -> None:
        """Raise if there are such rows with a zero on the diagonal."""
        if len(rows):
            raise np.linalg.LinAlgError(
                f"{method} divides by the diagonal of A, which is zero in {len(rows)} of "
                f"{self.rows} rows{self.where} (first in row {rows.min()}). Use ilu or lu, which "
                "pivot, with GMRES; or schur, if A is a saddle point with a zero block"
            )

    def inverse_diagonal(self, method: str) -> np.ndarray:
        """For a method that divides by the diagonal. It is real if it can be."""
        with self.reductions.together():
            diagonal = self.csr.diagonal()
            self.refuse_zeros(method, np.flatnonzero(abs(diagonal) < np.finfo(float).tiny))
        return 1 / (diagonal if diagonal.imag.any() else diagonal.real)
