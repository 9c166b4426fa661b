"""Calls SuperLU on a scaled and permuted matrix, and takes the factors over from it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from .._backends import host_backend
from .._backends.triangles import Permutation, Triangles
from .._matrix.csr import scaled
from .scaling import MOST_SWEEPS, equilibrate


@dataclass(frozen=True)
class Arranged:
    """A matrix whose entry (i, j) is A's at (rows.order[i], columns.order[j]), and scaled."""

    matrix: csr_array
    rows: Permutation
    columns: Permutation

    @classmethod
    def as_given(cls, A: csr_array) -> "Arranged":
        identity = Permutation(np.arange(A.shape[0], dtype=np.int32), np.ones(A.shape[0]))
        return cls(A, identity, identity)

    @classmethod
    def equilibrated(cls, A: csr_array, sweeps: int = MOST_SWEEPS) -> "Arranged":
        r, c = equilibrate(A, sweeps)
        order = np.arange(A.shape[0], dtype=np.int32)
        return cls(scaled(A, r, c), Permutation(order, r), Permutation(order, c))

    def permuted(self, rows: np.ndarray | None, columns: np.ndarray | None) -> "Arranged":
        new = self
        if rows is not None:
            new = replace(new, matrix=new.matrix[rows], rows=new.rows.taken(rows))
        if columns is not None:
            new = replace(new, matrix=new.matrix[:, columns], columns=new.columns.taken(columns))
        return new

    def factor_rows(self, factor: Callable[..., Any], **options: Any) -> Triangles | None:
        """A⁻¹ from `splu` or `spilu` of the transpose, or None if a pivot is zero.

        SuperLU works by columns and our kernel by rows, so nothing needs converting.
        """
        lu = _factored(factor, self.matrix.T, options)
        return lu and self._triangles(lu.perm_c, lu.U.T, lu.L.T, lu.perm_r)

    def factor_columns(self, factor: Callable[..., Any], **options: Any) -> Triangles | None:
        """The same from the matrix itself, which gives other pivots and drops other entries."""
        lu = _factored(factor, self.matrix.tocsc(), options)
        return lu and self._triangles(lu.perm_r, lu.L.tocsr(), lu.U.tocsr(), lu.perm_c)

    def inverse(self, triangles: Triangles) -> Callable[[np.ndarray], np.ndarray]:
        """Factors of A, as a map on vectors that inverts this arrangement of it."""
        substitution = triangles.prepared(host_backend())

        def solve(b: np.ndarray) -> np.ndarray:
            block = np.empty((len(b), 1), self.matrix.dtype)
            block[self.rows.order, 0] = b / self.rows.scale
            substitution.solve(block, block)
            return block[self.columns.order, 0] / self.columns.scale

        return solve

    def _triangles(
        self, row_turns: np.ndarray, L: Any, U: Any, column_turns: np.ndarray
    ) -> Triangles | None:
        L, U, nodes = csr_array(L), csr_array(U), np.arange(len(row_turns))
        for T, diagonal in (L, L.indptr[1:] - 1), (U, U.indptr[:-1]):
            if not np.diff(T.indptr).all():
                return None
            if (T.indices[diagonal] != nodes).any():
                T.sort_indices()
            if (T.indices[diagonal] != nodes).any():
                return None
        P, Q = self.rows.taken(_inverse(row_turns)), self.columns.taken(_inverse(column_turns))
        return Triangles(P, L, U, Q)


def _factored(factor: Callable[..., Any], A: Any, options: dict[str, Any]) -> Any:
    try:
        return factor(A, **options)
    except RuntimeError as error:
        if "singular" in str(error) or "failed to factorize" in str(error):
            return None
        if "alloc" not in str(error).lower():
            raise
        raise MemoryError(f"SuperLU ran out of memory: {error}") from error


def _inverse(permutation: np.ndarray) -> np.ndarray:
    inverse = np.empty_like(permutation)
    inverse[permutation] = np.arange(len(permutation))
    return inverse
