"""Calls SuperLU on a scaled and permuted matrix, and takes the factors over from it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import splu

from .._backends import host_backend
from .._backends.permutations import inverse_permutation
from .._backends.triangles import Permutation, Triangles
from .._direct import Supernodal
from .._matrix.csr import scaled
from .scaling import MOST_SWEEPS, equilibrate

#: SuperLU counts the entries of each factor in 32 bits.
MOST_ENTRIES = 2 * 2**31
#: SuperLU's defaults: its first guess at the fill, and the columns in a panel.
_FIRST_FILL, _FIRST_INCOMPLETE_FILL, _PANEL = 30, 10, 20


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

    def inverse(self, factors: Triangles | Supernodal) -> Callable[[np.ndarray], np.ndarray]:
        """Factors of A, as a map on vectors or blocks that inverts this arrangement of it."""
        substitution = factors.prepared(host_backend())

        def solve(b: np.ndarray) -> np.ndarray:
            B = b[:, None] if b.ndim == 1 else b
            block = np.empty(B.shape, self.matrix.dtype)
            block[self.rows.order] = B / self.rows.scale[:, None]
            substitution.solve(block, block)
            return (block[self.columns.order] / self.columns.scale[:, None]).reshape(b.shape)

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
        P = self.rows.taken(inverse_permutation(row_turns))
        Q = self.columns.taken(inverse_permutation(column_turns))
        return Triangles(P, L, U, Q)


def superlu_bytes(entries: float, dtype: np.dtype) -> float:
    """At the peak, when SuperLU's factors and our copy of them are both alive."""
    return 2 * entries * (np.promote_types(dtype, float).itemsize + 4)


def _require_small_enough(A: Any, options: dict[str, Any], is_complete: bool) -> None:
    """SuperLU counts its first guess at the fill, and the bytes of its workspace, in 32 bits."""
    fill = _FIRST_FILL if is_complete else options.get("fill_factor") or _FIRST_INCOMPLETE_FILL
    panel = options.get("panel_size") or _PANEL
    row_bytes = max(4 * (2 * panel + 5), (panel + 1) * A.dtype.itemsize)
    for name, count, each in ("entries", A.nnz, fill), ("rows", A.shape[0], row_bytes):
        if count * each >= 2**31:
            raise MemoryError(
                f"A has {count:,} {name}, but SciPy's SuperLU, which would factor it, overflows at "
                f"{2**31 / each / 1e6:.1f} million. Use a preconditioner that needs no factors, "
                "such as amg"
            )


def _factored(factor: Callable[..., Any], A: Any, options: dict[str, Any]) -> Any:
    _require_small_enough(A, options, factor is splu)
    try:
        return factor(A, **options)
    except RuntimeError as error:
        if "singular" in str(error) or "failed to factorize" in str(error):
            return None
        if "alloc" not in str(error).lower():
            raise
        raise MemoryError(f"SuperLU ran out of memory: {error}") from error
