"""A matrix with entries, which finds each fact about itself once, when it is first asked."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec, TypeVar

import numpy as np
from scipy.sparse import csr_array

from .._backends import Backend, Tall, backend_for, location, on_host
from .._backends.arrays import index_type
from .._backends.sparse import algebra_of, algebra_on, suits_host
from .._mpi.shard import Shard
from .._operators import DenseOperator, LinearMap, Operator, SparseOperator
from .._space.reductions import Reductions
from .csr import canonical, in_double
from .numbering import Numbering, is_badly_numbered, numbering_of
from .rows import RowSizes, device_row_norms, host_row_norms
from .structure import Symmetry, shared_node_size, symmetry_of

P = ParamSpec("P")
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


def falls_back_on_host(
    set_up: Callable[Concatenate[Any, P], T],
) -> Callable[Concatenate[Any, P], T]:
    """Makes a set-up start again on the host, if the GPU runs out of memory."""

    @functools.wraps(set_up)
    def attempt(A: LinearMap, /, *arguments: P.args, **keywords: P.kwargs) -> T:
        if isinstance(A, Matrix) and A.is_on_gpu and A.block.shard.is_on_device:
            with contextlib.suppress(MemoryError):
                return set_up(A, *arguments, **keywords)
            A.facts.pop("_shard", None)  # with all that it keeps on the device
            A = A.on_host
        return set_up(A, *arguments, **keywords)

    return attempt


class Matrix(LinearMap):
    """A dense or CSR ``array`` of any shape, on the host or a GPU, which is never written to.

    The facts ask that a CSR array on the host be canonical: sorted, and without duplicates or
    zeros. From `diagonal` on, they are those of a square matrix. They are found where `shard` is,
    and vectors stay there unless a fact says otherwise.
    """

    #: Says in a message which part of the user's matrix this is.
    where = ""
    #: Whether the array is the host's, and the work is to be done on a GPU.
    is_for_gpu = False

    def __init__(self, array: Any, dtype: Any = None, **facts: Any) -> None:
        """``dtype`` is the precision to which the entries are known, by default their own."""
        self.array, self.dtype, self.location = array, dtype or array.dtype, location(array)
        self.facts, self.is_sparse = facts, hasattr(array, "indptr")
        self.prepared: dict[tuple[Backend, np.dtype], Any] = {}
        #: What each backend first made of this pattern. Matrices that have the same may share it.
        self.patterns: dict[Backend, Any] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Matrix, (self._host_array(), self.dtype)

    @staticmethod
    def from_diagonal(values: Tall) -> "Matrix":
        n, algebra = len(values), algebra_of(values)
        rows = algebra.xp.arange(n + 1, dtype=index_type(n))
        return Matrix(algebra.csr(values, rows[:-1], rows, (n, n)))

    @property
    def shape(self) -> tuple[int, int]:
        return self.array.shape

    @functools.cached_property
    def reductions(self) -> Reductions:
        return Reductions()

    def bind(self, backend: Backend, dtype: np.dtype, reductions: Reductions) -> Operator:
        key = backend, np.dtype(dtype)
        if key not in self.prepared:
            self.prepared[key] = self._operator(*key)
        return self.prepared[key]

    def _operator(self, backend: Backend, dtype: np.dtype) -> Operator:
        array = self.array if backend.name == "cuda" else self._host_array()
        if not self.is_sparse:
            return DenseOperator(backend, array, dtype)
        if self.is_for_gpu and backend.name == "cuda":
            array = self.shard.local  # which is there already
        operator = SparseOperator(backend, array, dtype, self.patterns.get(backend))
        self.patterns.setdefault(backend, operator.matrix)
        return operator

    def _host_array(self) -> Any:
        is_far = self.is_sparse and location(self.array) == "cuda"
        return csr_array(self.array.get()) if is_far else on_host(self.array)

    def adjoint(self) -> "Matrix":
        AH = self.array.T.conj()
        adjoint = Matrix(AH.tocsr() if self.is_sparse else AH, self.dtype)
        adjoint.is_for_gpu = self.is_for_gpu
        return adjoint

    def for_gpu(self) -> "Matrix":
        """The same array, which is uploaded once for the facts, the set-ups and the products."""
        if self.is_on_gpu or self.comm is not None:
            return self
        try:
            backend_for("cuda")
        except (ImportError, RuntimeError):  # a solve says so; a pickle must open all the same
            return self
        other = Matrix(self.array, self.dtype)
        other.is_for_gpu = True
        return other

    @property
    def is_on_gpu(self) -> bool:
        return self.is_for_gpu or self.location == "cuda"

    @property
    def on_host(self) -> "Matrix":
        """The same matrix, for work that only the host can do."""
        return self._for_host() if self.is_on_gpu and self.comm is None else self

    @fact
    def _for_host(self) -> "Matrix":
        array = self._host_array()
        is_raw = self.is_sparse and self.location == "cuda"
        known = {name: self.facts[name] for name in {"symmetry", "node_size"} & self.facts.keys()}
        return Matrix(canonical(array) if is_raw else array, self.dtype, **known)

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
        if self.is_on_gpu:
            return self.on_host.csr
        return in_double(self.array if self.is_sparse else csr_array(self.array))

    @property
    def shard(self) -> Shard:
        """This process's rows, canonical and in double precision, with their couplings to others.

        They are on the GPU if the matrix is, unless they are few, or it has no room for them.
        """
        shard = self._shard()
        is_out_of_reach = shard.is_on_device and shard.algebra.backend is not backend_for("cuda")
        return self.on_host.shard if is_out_of_reach else shard

    @fact
    def _shard(self) -> Shard:
        if self.is_on_gpu and not suits_host(self.array):
            algebra = algebra_on(backend_for("cuda", A=self.array))
            with contextlib.suppress(MemoryError):
                return Shard.block_diagonal(algebra.adopt(self.array), self.reductions)
        return Shard.block_diagonal(self.csr, self.reductions)

    @property
    def global_rows(self) -> int:
        return self.rows

    @property
    def entries(self) -> int:
        """How many all ranks have together."""
        return self.shard.entries

    @property
    def diagonal(self) -> Tall:
        return self.shard.summary.diagonal

    @property
    @fact
    def row_norms(self) -> Tall:
        """The 1-norms, on the device that has the entries."""
        if not self.is_sparse:
            return abs(self.array).sum(axis=1, dtype=float)
        if location(self.array) == "cuda":
            return device_row_norms(self.array, backend_for("cuda"))
        if self.shard.is_on_device:
            return device_row_norms(self.shard.local, backend_for("cuda"))
        return host_row_norms(self.shard)

    @property
    @fact
    def row_sizes(self) -> RowSizes:
        return RowSizes.of(self.row_norms, self.reductions)

    @property
    @fact
    def symmetry(self) -> Symmetry:
        """Up to rounding, in whatever units the rows are."""
        sizes = self.shard.placed(self.row_sizes.sizes)
        return symmetry_of(self.shard, sizes, float(np.finfo(self.dtype).eps))

    @property
    @fact
    def phase(self) -> complex:
        """The direction in which most of the diagonal points: ±1 for a real matrix."""
        d = self.diagonal  # CuPy 13 gives a complex number the sign of its real part
        signs = d / (abs(d) + (d == 0)) if d.dtype.kind == "c" else np.sign(d)
        return np.sign(self.shard.total(signs)).item() or 1

    @property
    def sign(self) -> int:
        return -1 if self.phase.real < 0 else 1

    @property
    @fact
    def constraint_rows(self) -> np.ndarray:
        """Those, not empty, whose diagonal entry points against `phase`, or is lost in rounding.

        They are on the host.
        """
        aligned = self.diagonal if self.phase == 1 else self.diagonal * np.conj(self.phase)
        is_lost = self.shard.summary.moduli > 1 / np.finfo(float).eps
        rows, starts = np.flatnonzero((aligned.real <= 0) | is_lost), self.shard.local.indptr
        return on_host(rows[starts[rows] < starts[rows + 1]])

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
        may_move = self.is_sparse and not self.is_on_gpu and self.comm is None
        return may_move and is_badly_numbered(self.array)

    def refuse_zeros(self, method: str, rows: np.ndarray) -> None:
        """Raise if there are such rows with a zero on the diagonal."""
        if len(rows):
            raise np.linalg.LinAlgError(
                f"{method} divides by the diagonal of A, which is zero in {len(rows)} of "
                f"{self.rows} rows{self.where} (first in row {int(rows.min())}). Use ilu or lu, "
                "which pivot, with GMRES; or schur, if A is a saddle point with a zero block"
            )

    def inverse_diagonal(self, method: str) -> Tall:
        """For a method that divides by the diagonal. It is real if it can be."""
        with self.reductions.together():
            block = self.block.shard
            diagonal = block.algebra.diagonal(block.local)
            self.refuse_zeros(method, np.flatnonzero(abs(diagonal) < np.finfo(float).tiny))
        is_complex = diagonal.dtype.kind == "c" and diagonal.imag.any()
        return 1 / (diagonal if is_complex else diagonal.real)
