"""The symbolic stage: an order, its fronts, and exactly what they will cost."""

from copy import copy
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from .._backends.permutations import inverse_permutation
from .compiled import adjacency, graph_kernels, numeric_kernels
from .fronts import Axis, factor_fronts
from .matching import Matching, heaviest_matching
from .ordering import fill_reducing
from .schedule import Schedule, find_schedule
from .substitution import Supernodal
from .supernodes import Fronts, find_fronts
from .tree import elimination_tree

#: A pattern is taken for a larger one, such as that of A + Aᵀ, with so many times its entries.
FEW_MORE = 1.2
#: Bytes of the scales, permutations and pivots that go with each row, here and in each triangle.
_BYTES_FOR_A_ROW = 56

#: The row starts and columns of a CSR matrix.
Pattern = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Symbolic:
    """The plan for factoring one matrix, from which `for_values` makes that for a later one."""

    #: With its own copy of the indices, which the kernels trust and the caller might change.
    matrix: csr_array
    #: That which the fronts were made for.
    pattern: Pattern
    #: "hermitian", which a real symmetric matrix is; "symmetric"; or "nonsymmetric".
    symmetry: str
    #: The scales and pivots that suit ``matrix``.
    matching: Matching
    #: Whether the order keeps the matched entries on the diagonal, or in blocks of order 2 on it.
    follows_matching: bool
    #: Whether it was made for a matching other than the diagonal.
    leaves_diagonal: bool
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
        """What this object and `factor` take together, beside A."""
        A, fronts, threads = self.matrix, self.fronts, self.schedule.threads
        pivots = fronts.columns[1:] - fronts.columns[:-1]
        width = np.minimum(pivots, graph_kernels().STRIP, dtype=np.int64)
        strips = int(((pivots + fronts.borders) * width).max(initial=0))
        numbers = fronts.entries + self.schedule.stack_entries + threads * strips
        triangle = numbers * self._dtype(single).itemsize + fronts.rows.nbytes
        vectors = (_BYTES_FOR_A_ROW * (1 + self.triangles) + 4 * threads) * A.shape[0]
        transpose = (self.triangles - 1) * (A.data.nbytes + A.indices.nbytes)
        own = A.indices.nbytes + sum(array.nbytes for array in fronts)
        return self.triangles * triangle + vectors + transpose + own

    def for_values(self, A: csr_array) -> "Symbolic | None":
        """For an A of the same symmetry, unless the fronts lack a place for one of its entries."""
        if A.shape != self.matrix.shape:
            return None
        if not all(map(np.array_equal, (A.indptr, A.indices), self.pattern)):
            orders, is_symmetric = (self.row_order, self.column_order), self.triangles == 1
            if not graph_kernels().has_places(self.fronts, *adjacency(A), *orders, is_symmetric):
                return None
        if not self.leaves_diagonal:
            matching = heaviest_matching(A, self.triangles == 1, search=False)
            follows = matching.is_diagonal
        else:
            matching = heaviest_matching(A, self.triangles == 1, bonus=0)
            follows = np.array_equal(matching.columns, self.matching.columns)
            follows &= self.follows_matching
        A = _with_own_indices(A)
        return replace(self, matrix=A, matching=matching, follows_matching=follows)

    def factor(self, single: bool = False) -> Supernodal:
        """The numeric stage."""
        A, dtype = self.matrix, self._dtype(single)
        rows = Axis(self.row_order, self.matching.row_scales[self.row_order])
        columns = Axis(self.column_order, self.matching.column_scales[self.column_order])
        # A saddle point whose zero block is moved against the other one is quasi-definite, and then
        # has factors in any order (Vanderbei, 1995).
        sign, tree = -self.matching.sign, (self.fronts, self.schedule)
        return factor_fronts(A, self.symmetry, rows, columns, *tree, dtype, sign)

    def _dtype(self, single: bool) -> np.dtype:
        return np.dtype(("fF" if single else "dD")[self.matrix.dtype.kind == "c"])


def analyze(
    A: csr_array, symmetry: str, follow_matching: bool = False, earlier: Pattern | None = None
) -> Symbolic:
    """For a square CSR matrix with sorted rows and no duplicates.

    A nearly symmetric pattern is ordered for fill alone, and its weak pivots are left to the fronts
    and to refinement, unless it is to ``follow_matching``. That can double the flops of a saddle
    point. The entries of an ``earlier`` pattern get places too, if they are few more.
    """
    A, is_general = _with_own_indices(A), symmetry == "nonsymmetric"
    P = _united(A, earlier) if earlier else A
    graph = P if graph_kernels().is_symmetric(*adjacency(P)) else _symmetrized(_pattern(P))
    flop_cost = (2 if is_general else 1) * (4 if A.dtype.kind == "c" else 1)
    follows = follow_matching or (is_general and graph.nnz > FEW_MORE * P.nnz)
    if is_general and follows:
        matching, graph = _matched_graph(A, P, graph)
        rows, fronts = find_fronts(graph, fill_reducing(graph, flop_cost))
        columns = matching.permutation()[rows]
    else:
        matching = heaviest_matching(A, not is_general, search=follows)
        if follows and not matching.is_diagonal:
            rows, fronts = _paired_fronts(graph, matching.pairs(), flop_cost)
        else:
            rows, fronts = find_fronts(graph, fill_reducing(graph, flop_cost))
        columns, follows = rows, follows or matching.is_diagonal
    schedule = find_schedule(fronts, numeric_kernels().threads())
    pattern, leaves = (P.indptr, P.indices), follows and not matching.is_diagonal
    return Symbolic(
        A, pattern, symmetry, matching, follows, leaves, rows, columns, fronts, schedule
    )


def _matched_graph(A: csr_array, P: csr_array, as_given: csr_array) -> tuple[Matching, csr_array]:
    """A matching of A, and the graph of the pattern P with that on its diagonal.

    It favours A's own diagonal, unless the pattern is more symmetric without: the rows are then
    listed in another order than the unknowns.
    """

    def with_graph(matching: Matching) -> tuple[Matching, csr_array]:
        if matching.is_diagonal:
            return matching, as_given
        return matching, _symmetrized(_pattern(P, inverse_permutation(matching.permutation())))

    matching, graph = with_graph(heaviest_matching(A, bonus=0))
    if matching.is_diagonal or graph.nnz < as_given.nnz:
        return matching, graph
    return with_graph(heaviest_matching(A))


def _united(A: csr_array, earlier: Pattern) -> csr_array:
    """In a sequence, entries that cancel to zero come and go. Soon the union has them all."""
    starts, columns = earlier
    if len(starts) != len(A.indptr):
        return A
    union = _pattern(A) + csr_array((np.ones(len(columns), bool), columns, starts), shape=A.shape)
    return union if union.nnz <= FEW_MORE * A.nnz else A


def _with_own_indices(A: csr_array) -> csr_array:
    own = copy(A)
    own.indptr, own.indices = A.indptr.copy(), A.indices.copy()
    return own


def _paired_fronts(
    graph: csr_array, pairs: np.ndarray, flop_cost: int
) -> tuple[np.ndarray, Fronts]:
    """Orders the graph in which each pair is one node."""
    members = pairs >= 0
    weights = members.sum(axis=1)
    starts = np.append(0, weights.cumsum())
    merge = csr_array((np.ones(starts[-1], bool), pairs[members], starts))
    merged = csr_array(merge @ _pattern(graph) @ merge.T)
    merged.sort_indices()
    order = fill_reducing(merged, flop_cost * weights.mean() ** 3).order
    return find_fronts(graph, elimination_tree(merged, order, weights), pairs)


def _pattern(A: csr_array, places: np.ndarray | None = None) -> csr_array:
    """With column j moved to places[j]."""
    indices = A.indices if places is None else places[A.indices]
    return csr_array((np.ones(len(indices), bool), indices, A.indptr), shape=A.shape)


def _symmetrized(pattern: csr_array) -> csr_array:
    transpose = pattern.T.tocsr()
    return (pattern if pattern.has_sorted_indices else transpose.T.tocsr()) + transpose
