"""Groups a graph's nodes into aggregates: a root, its strong neighbours, and some of theirs."""

import functools
from dataclasses import dataclass

import numpy as np

from .._backends.host_sparse import WEAKEST_TIE
from .._mpi.shard import Shard, starts_of

#: Of its strengths, the share by which a second root must be tied to nodes that no root reaches.
#: Without such roots, elasticity takes a third more steps than with the host's aggregates.
LEAST_FREE = 0.7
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
        scales = np.sqrt(rows.heaviest * abs(rows.diagonal))  # of the strongest connections
        scales *= active
        if graph.is_on_device:
            return _in_parallel(graph, scales, threshold)
        labels, count = graph.algebra.aggregate(graph.local, rows.diagonal, scales, threshold)
        alone = np.flatnonzero((labels < 0) & (scales > 0))
        if _is_badly_cut(graph, alone, count):
            return _in_parallel(graph, scales, threshold)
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
        xp, taken = graph.xp, self.labels >= 0
        columns, starts = self.labels[taken], xp.zeros(len(taken) + 1, np.int64)
        starts[1:] = taken.cumsum()
        rows = graph.algebra.csr(xp.ones(len(columns)), columns, starts, (len(taken), self.count))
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


def _in_parallel(graph: Shard, scales: np.ndarray, threshold: float) -> Aggregates:
    """`SparseArrays.aggregate`, with roots drawn by lot until all nodes are two steps from one.

    That is the independent set of Bell, Dalton and Olson (SIAM J. Sci. Comput. 34, 2012). The
    rounds grow with the logarithm of the nodes. Roots drawn by lot lie further apart than those
    taken in turn, so a second draw fills the widest gaps.
    """
    algebra, xp, reductions = graph.algebra, graph.xp, graph.reductions
    couplings = functools.partial(algebra.strong_couplings, graph.local, graph.summary.diagonal)
    strong = couplings(threshold * scales, graph.with_ghosts(scales))
    ties = couplings(WEAKEST_TIE * threshold * scales * scales, xp.ones(graph.local.shape[1]))

    def within_two_steps(values: np.ndarray) -> np.ndarray:
        """The largest of the values."""
        for _ in range(2):
            values = algebra.neighbours_max(strong, graph.with_ghosts(values))
        return values

    def spread_out(candidates: np.ndarray) -> np.ndarray:
        """So many that all are within two steps of one, and none within two of another."""
        lots, roots = xp.where(candidates, draws, 0.0), xp.zeros(graph.rows, bool)
        while graph.largest(lots):
            roots |= (lots > 0) & (lots == within_two_steps(lots))
            lots = xp.where(within_two_steps(roots.astype(float)) > 0, 0.0, lots)
        return roots

    def around(roots: np.ndarray) -> Aggregates:
        starts = starts_of(int(roots.sum()), reductions)
        labels = xp.where(roots, roots.cumsum() + (int(starts[reductions.rank]) - 1), -1)
        for S in strong, ties:
            labels = algebra.join(S, graph.with_ghosts(labels))
        return Aggregates(labels, starts)

    draws = 3 + algebra.noise(graph.rows, graph.first)
    strengths = algebra.times(strong, xp.ones(strong.shape[1]))
    is_root = spread_out(strengths > 0)
    is_free = algebra.neighbours_max(strong, graph.with_ghosts(is_root.astype(float))) == 0
    free_strengths = algebra.times(strong, graph.with_ghosts(is_free.astype(float)))
    is_root |= spread_out(is_free & (free_strengths > LEAST_FREE * strengths))
    alone = (around(is_root).labels < 0) & (scales > 0)
    return around(is_root | alone)
