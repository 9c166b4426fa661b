"""A, as all the solves with it share it: checked once, renumbered if that pays, and surveyed."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import aslinearoperator

from .._backends import Backend, Tall, location
from .._backends.host_sparse import places_in
from .._operators import Bindable, Operator, SparseOperator, is_matrix_free, is_sparse
from .._operators.numbering import is_badly_numbered, locality_order, permuted, permuted_rows
from .._solvers.rows import Rows
from .._solvers.system import System
from .._space.reductions import Reductions
from ..preconditioners._input import MatrixInput
from ..preconditioners._structure import field_count, node_size
from .failure import LeftNullVectors
from .survey import Survey


class Matrix:
    """Row i of ``source.A`` is the user's row ``order[i]``, if there is an order."""

    def __init__(self, source: MatrixInput, order: np.ndarray | None) -> None:
        self.source, self.order = source, order
        self.operand = _Bound(source.A) if is_sparse(source.A) else source.A
        self.survey = None
        self.null_vectors: dict[float, LeftNullVectors] = {}  # by the working precision
        if source.has_entries and (source.distributed or source.shape[0]):
            with source.reductions.together(), np.errstate(all="ignore"):
                self.survey = Survey(source)

    @classmethod
    def of(cls, source: MatrixInput, order: np.ndarray | None, copies: bool) -> "Matrix":
        """From the user's numbering. A copy is safe from later changes to the user's arrays."""
        if order is not None:
            source = MatrixInput(permuted(csr_array(source.A), order))
        elif copies and source.has_entries and not source.distributed:
            source = MatrixInput(source.A.copy())
        return cls(source, order)

    def adjoint(self) -> "Matrix":
        """In the same numbering."""
        source, A = self.source, self.source.A
        A = A.H if source.distributed else adjoint_of(A, "A")
        return Matrix(MatrixInput(A, source.comm), self.order)

    def as_given(self) -> Any:
        A = self.source.A
        return A if self.order is None else permuted(A, self._places)

    def inconsistency(self, system: System, M: Any = None) -> str | None:
        """A proof that the system has no solution, if one is at hand or found with M."""
        if self.survey is None:
            return None
        with np.errstate(all="ignore"):
            if M is not None:
                return LeftNullVectors(self.survey, system.eps, M).inconsistency(system)
            if system.eps not in self.null_vectors:
                self.null_vectors[system.eps] = LeftNullVectors(self.survey, system.eps)
            return self.null_vectors[system.eps].inconsistency(system)

    def renumbered(self, system: System) -> System:
        """A checked system in this numbering, whose solutions stay on the backend."""
        space, B, x0 = system.space, self.inward(system.B), system.x0
        norms = self.survey.row_norms if self.survey else None
        rows = Rows(self.source.A, space, B.dtype, norms)
        x0 = None if x0 is None else self.inward(x0)
        return replace(system, rows=rows, B=B, x0=x0, deliver=lambda X: X)

    def inward(self, X: Tall) -> Tall:
        return X if self.order is None else permuted_rows(X, self.order)

    def outward(self, X: Tall) -> Tall:
        return X if self.order is None else permuted_rows(X, self._places)

    @functools.cached_property
    def _places(self) -> np.ndarray:
        assert self.order is not None
        return places_in(self.order, len(self.order))


def adjoint_of(operator: Any, name: str) -> Any:
    """Of a checked matrix or operator."""
    if is_sparse(operator) or not is_matrix_free(operator):
        return operator.T.conj()
    if not hasattr(operator, "rmatvec"):
        raise TypeError(f"the transpose needs {name} to have `rmatvec`")
    return operator.H if hasattr(operator, "H") else aslinearoperator(operator).H


def better_order(source: MatrixInput) -> np.ndarray | None:
    """For a sparse matrix on the host. Elsewhere multigrid still finds an order for itself."""
    if not is_sparse(source.A) or source.location != "cpu" or not is_badly_numbered(source.A):
        return None
    A = csr_array(source.A)
    nodes = node_size(A)
    return locality_order(A, nodes) if is_badly_numbered(A, nodes) and field_count(A) == 1 else None


class _Bound(Bindable):
    """A checked CSR matrix, which is prepared once for each backend and dtype."""

    def __init__(self, csr: Any) -> None:
        self.csr, self.shape, self.dtype, self._location = csr, csr.shape, csr.dtype, location(csr)
        self.operators: dict[tuple[Backend, np.dtype], Operator] = {}

    @property
    def _local_rows(self) -> int:
        return self.shape[0]

    def _bind(self, backend: Backend, dtype: np.dtype, reductions: Reductions) -> Operator:
        if (backend, dtype) not in self.operators:
            self.operators[backend, dtype] = SparseOperator(backend, self.csr, dtype)
        return self.operators[backend, dtype]
