"""Groups a graph's nodes into aggregates: a root, its strong neighbours, and some of theirs."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from .._backends.host_sparse import WEAKEST_TIE, host_sparse, join, pulls, rows_of
from .._mpi.shard import Shard, starts_of

MOST_CROSSING = 0.25  # of the couplings; with more between ranks, aggregates within one are small
MOST_STRANDED = 0.05  # of the aggregates may be single nodes, cut off from their neighbours


@dataclass(frozen=True)
class Aggregates:
    """Each belongs to the rank that holds its root."""

    labels: np.ndarray  # each node's, among those of all ranks; −1 if it is left to the smoother
    starts: np.ndarray  # rank r has the aggregates starts[r] : starts[r + 1]

    @classmethod
    def of(cls, graph: Shard, active: np.ndarray, threshold: float) -> "Aggregates":
        rows, reductions = graph.summary, graph.reductions
        strengths = np.sqrt(rows.heaviest * abs(rows.diagonal))
        strengths *= active
        labels, count = host_sparse().aggregate(graph.local, rows.diagonal, strengths, threshold)
        alone = np.flatnonzero((labels < 0) & (strengths > 0))
        if _is_badly_cut(graph, alone, count):
            return cls(*_across_ranks(graph, strengths, threshold))
        labels[alone] = count + np.arange(len(alone))
        starts = starts_of(count + len(alone), reductions)
        first = starts[reductions.rank]
        return cls(np.where(labels < 0, -1, labels + first) if first else labels, starts)

    @property
    def count(self) -> int:
        return int(self.starts[-1])

    def of_columns(self, A: Shard) -> tuple[np.ndarray, np.ndarray, int]:
        """Each column's aggregate, numbered as a shard's columns are; the ghosts; and the width."""
        if A.reductions.size == 1:
            return self.labels, np.zeros(0, np.int64), self.count
        first, end = self.starts[A.reductions.rank : A.reductions.rank + 2].tolist()
        labels = A.with_ghosts(self.labels.astype(np.int64))
        foreign = np.flatnonzero((labels >= end) | ((labels >= 0) & (labels < first)))
        ghosts, places = np.unique(labels[foreign], return_inverse=True)
        labels = np.maximum(labels - first, -1)
        labels[foreign] = end - first + places
        return labels, ghosts, end - first + len(ghosts)

    def members(self, graph: Shard) -> Shard:
        """The matrix whose rows mark the nodes of each aggregate."""
        taken = self.labels >= 0
        marks = np.ones(taken.sum()), self.labels[taken], np.append(0, taken.cumsum())
        rows = csr_array(marks, (len(taken), self.count))
        return Shard.from_rows(rows, self.starts, graph.reductions).transposed()


def _is_badly_cut(graph: Shard, alone: np.ndarray, aggregates: int) -> bool:
    """Whether aggregates must cross between ranks, as when a mesh is not numbered by regions."""
    A, crossing, stranded = graph.local, 0, 0
    if len(graph.ghosts):
        foreign = np.flatnonzero(A.indices >= graph.own).astype(A.indptr.dtype)
        crossing = len(foreign)
        stranded = np.isin(alone, np.searchsorted(A.indptr, foreign, "right") - 1).sum()
    excess = np.array([crossing - MOST_CROSSING * A.nnz, stranded - MOST_STRANDED * aggregates])
    return bool((graph.reductions.sum(excess) > 0).any())


def _across_ranks(
    graph: Shard, strengths: np.ndarray, threshold: float
) -> tuple[np.ndarray, np.ndarray]:
    """`SparseArrays.aggregate`, with roots drawn by lot until all nodes are two steps from one.

    That is the independent set of Bell, Dalton and Olson (SIAM J. Sci. Comput. 34, 2012).
    """
    A, reductions = graph.local, graph.reductions
    i, j, pull = rows_of(A), A.indices, pulls(A, graph.summary.diagonal)
    mine, theirs = strengths[i], graph.with_ghosts(strengths)[j]
    strong = (mine > 0) & (theirs > 0) & (pull >= threshold * mine * theirs)
    near, far = i[strong], j[strong]

    def within_two_steps(values: np.ndarray) -> np.ndarray:
        """The largest of the values."""
        for _ in range(2):
            theirs, values = graph.with_ghosts(values)[far], values.copy()
            np.maximum.at(values, near, theirs)
        return values

    lots = 1 + np.random.default_rng(reductions.rank).random(graph.rows)
    lots[np.bincount(near, minlength=graph.rows) == 0] = 0
    is_root = np.zeros(graph.rows, bool)
    while reductions.sum(np.array(np.count_nonzero(lots))):
        is_root |= (lots > 0) & (lots == within_two_steps(lots))
        lots[within_two_steps(is_root.astype(float)) > 0] = 0

    def numbered(roots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        starts = starts_of(int(roots.sum()), reductions)
        labels = np.where(roots, starts[reductions.rank] + roots.cumsum() - 1, -1)
        for able in (strong, (mine > 0) & (pull > WEAKEST_TIE * threshold * mine * mine)):
            labels = join(graph.with_ghosts(labels), i[able], j[able], pull[able])[: graph.rows]
        return labels, starts

    alone = (numbered(is_root)[0] < 0) & (strengths > 0)
    return numbered(is_root | alone)
