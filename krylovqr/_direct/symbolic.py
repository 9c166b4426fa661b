"""The symbolic stage: an order, its fronts, and exactly what they will cost."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from .._backends.permutations import inverse_permutation
from .compiled import Node, Offset, graph_kernels, numeric_kernels
from .fronts import Axis, factor_fronts
from .matching import Matching, heaviest_matching
from .ordering import fill_reducing
from .schedule import Schedule, find_schedule
from .substitution import Supernodal
from .supernodes import Fronts, find_fronts
from .tree import elimination_tree

#: Bytes of the scales, permutations and pivots that go with each row and triangle.
_BYTES_FOR_A_ROW = 64


@dataclass(frozen=True)
class Symbolic:
    """The plan for factoring one matrix, from which `for_values` makes that for a later one."""

    matrix: csr_array
    #: Its row starts and columns, copied, since its owner may reuse them for a later matrix.
    pattern: tuple[np.ndarray, np.ndarray]
    #: "hermitian", which a real symmetric matrix is; "symmetric"; or "nonsymmetric".
    symmetry: str
    #: The scales and pivots that suit ``matrix``.
    matching: Matching
    #: Whether the order keeps the matched entries on the diagonal, or in blocks of order 2 on it.
    follows_matching: bool
    row_order: np.ndarray
    column_order: np.ndarray
    fronts: Fronts
    schedule: Schedule

    @property
    def triangles(self) -> int:
        return 2 if self.symmetry == "nonsymmetric" else 1

    @property
    def entries(self) -> int:
        """Those that are stored, zeros in the fronts included."""
        return self.triangles * self.fronts.entries

    @property
    def flops(self) -> float:
        """Additions and multiplications, of complex numbers if A is complex."""
        return self.triangles * float(self.fronts.flops().sum())

    def peak_bytes(self, single: bool = False) -> int:
        """What `factor` takes, beside A and this object."""
        A, fronts, strip = self.matrix, self.fronts, graph_kernels().STRIP
        pivots = np.diff(fronts.columns).astype(np.int64)
        strips = ((pivots + fronts.borders) * np.minimum(pivots, strip)).max(initial=0)
        numbers = fronts.entries + self.schedule.stack_entries + self.schedule.threads * strips
        indices = fronts.rows.nbytes + _BYTES_FOR_A_ROW * A.shape[0]
        transpose = (self.triangles - 1) * (A.data.nbytes + A.indices.nbytes)
        return int(self.triangles * (numbers * self._dtype(single).itemsize + indices) + transpose)

    def for_values(self, A: csr_array) -> "Symbolic | None":
        """For an A of the same symmetry, unless it has entries outside the pattern."""
        starts, columns = self.pattern
        if A.shape != self.matrix.shape:
            return None
        if not (np.array_equal(A.indptr, starts) and np.array_equal(A.indices, columns)):
            known = csr_array((np.ones(len(columns), bool), columns, starts), shape=A.shape)
            if A.nnz >= known.nnz or (_pattern(A) > known).nnz:
                return None
        return replace(self, matrix=A, matching=heaviest_matching(A, self.triangles == 1))

    def factor(self, single: bool = False) -> Supernodal:
        """The numeric stage."""
        A, dtype = self.matrix, self._dtype(single)
        rows = Axis(self.row_order, self.matching.row_scales[self.row_order])
        columns = Axis(self.column_order, self.matching.column_scales[self.column_order])
        return factor_fronts(A, self.symmetry, rows, columns, self.fronts, self.schedule, dtype)

    def _dtype(self, single: bool) -> np.dtype:
        return np.dtype(("fF" if single else "dD")[self.matrix.dtype.kind == "c"])


def analyze(A: csr_array, symmetry: str, follow_matching: bool = False) -> Symbolic:
    """For a square CSR matrix with sorted rows and no duplicates.

    A symmetric pattern is ordered for fill alone, and its weak pivots are left to the fronts and to
    refinement, unless it is to ``follow_matching``. That can double the flops of a saddle point.
    """
    n, pattern = A.shape[0], (A.indptr.astype(Offset), A.indices.astype(Node))
    is_symmetric = graph_kernels().is_symmetric(*pattern)
    follow_matching |= symmetry == "nonsymmetric" and not is_symmetric
    matching = heaviest_matching(A, symmetric=symmetry != "nonsymmetric")
    columns = np.arange(n, dtype=Node)
    is_diagonal = np.array_equal(matching.columns, columns)
    moves = follow_matching and not is_diagonal
    if moves and symmetry == "nonsymmetric":
        columns = _completed(matching.columns)
        graph = _symmetrized(_pattern(A, inverse_permutation(columns)))
    else:
        graph = A if is_symmetric else _symmetrized(_pattern(A))
    if moves and symmetry != "nonsymmetric":
        order, fronts = _paired_fronts(graph, matching.pairs())
    else:
        order, fronts = find_fronts(graph, fill_reducing(graph))
    schedule = find_schedule(fronts, numeric_kernels().threads())
    follows = follow_matching or is_diagonal
    return Symbolic(
        A, pattern, symmetry, matching, follows, order, columns[order], fronts, schedule
    )


def _paired_fronts(graph: csr_array, pairs: np.ndarray) -> tuple[np.ndarray, Fronts]:
    """Orders the graph in which each pair is one node."""
    members = pairs >= 0
    weights = members.sum(axis=1)
    starts = np.append(0, weights.cumsum())
    merge = csr_array((np.ones(starts[-1], bool), pairs[members], starts))
    merged = csr_array(merge @ _pattern(graph) @ merge.T)
    merged.sort_indices()
    return find_fronts(graph, elimination_tree(merged, fill_reducing(merged).order, weights), pairs)


def _completed(columns: np.ndarray) -> np.ndarray:
    """Rows that have no column get those that are left."""
    is_free = np.ones(len(columns), bool)
    is_free[columns[columns >= 0]] = False
    columns = columns.copy()
    columns[columns < 0] = np.flatnonzero(is_free)
    return columns


def _pattern(A: csr_array, places: np.ndarray | None = None) -> csr_array:
    """With column j moved to places[j]."""
    indices = A.indices if places is None else places[A.indices]
    return csr_array((np.ones(len(indices), bool), indices, A.indptr), shape=A.shape)


def _symmetrized(pattern: csr_array) -> csr_array:
    transpose = pattern.T.tocsr()
    return (pattern if pattern.has_sorted_indices else transpose.T.tocsr()) + transpose
