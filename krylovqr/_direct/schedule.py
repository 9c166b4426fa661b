"""Shares the assembly tree among threads, and plans the memory for its updates.

A layer is cut through the tree (Geist and Ng, 1989). Each subtree below it goes to one thread, and
then all threads share each front above it.
"""

import heapq
from typing import NamedTuple

import numpy as np

from .compiled import Node, Offset, graph_kernels
from .supernodes import COSTS, Fronts

#: With fewer entries, the factors are found in less time than it takes to share them out.
WORTH_THREADS = 100_000
#: The layers that are tried leave no subtree more than these parts of one thread's share.
LARGEST_SUBTREES = 1.1, 0.7, 0.5, 0.35, 0.25, 0.12
#: A subtree under this part of a share stays with the top, which bounds the number of subtrees.
SMALLEST_SUBTREE = 1 / 500


class Schedule(NamedTuple):
    threads: int
    #: Of the subtrees, the longest first.
    roots: np.ndarray
    #: The other fronts, in postorder.
    top: np.ndarray
    #: Each update's place on its stack; from the end, if it is negative.
    update_starts: np.ndarray
    #: The entries in the updates of the roots, on each thread's stack, and on that of the top.
    held: int
    subtree_stack: int
    top_stack: int

    @property
    def stack_entries(self) -> int:
        """For one triangle. The top takes over the room of the subtrees."""
        return self.held + max(self.threads * self.subtree_stack, self.top_stack)


def find_schedule(fronts: Fronts, threads: int) -> Schedule:
    count, threads = len(fronts.parents), threads if fronts.entries > WORTH_THREADS else 1
    roots, top = np.zeros(0, Node), np.arange(count, dtype=Node)
    if threads > 1:
        roots = _best_layer(fronts, fronts.times(), threads)
        below = np.zeros(count + 1, np.int8)
        below[fronts.firsts[roots]] += 1
        below[roots + 1] -= 1
        top = top[below[:-1].cumsum(dtype=np.int8) == 0]
    starts = np.empty(count, Offset)
    sizes = graph_kernels().stack_updates(fronts, roots, top, starts)
    return Schedule(threads, roots, top, starts, *sizes)


def _best_layer(fronts: Fronts, times: np.ndarray, threads: int) -> np.ndarray:
    # Threads share a front by its strips, which get shorter from the first to the last.
    shared = times / np.clip(fronts.borders / (2 * graph_kernels().STRIP), 1, 0.9 * threads)
    alone, together = _subtree_sums(fronts, times), _subtree_sums(fronts, shared)
    share = times.sum() / threads
    large = np.flatnonzero(alone > SMALLEST_SUBTREE * share).astype(Node)
    large = large[np.argsort(-alone[large], kind="stable")]
    above = np.where(fronts.parents[large] < 0, np.inf, alone[fronts.parents[large]])

    def duration(roots: np.ndarray) -> float:
        """Less that of a schedule with no subtrees."""
        loads = [0.0] * threads
        for time in alone[roots].tolist():
            heapq.heapreplace(loads, loads[0] + time)
        held = np.square(fronts.borders[roots], dtype=float).sum() / 2
        return max(loads) + COSTS.entry * held / threads - together[roots].sum()

    limits = share * np.array(LARGEST_SUBTREES)
    layers = [large[(alone[large] <= limit) & (limit < above)] for limit in limits]
    return min([large[:0], *layers], key=duration)


def _subtree_sums(fronts: Fronts, values: np.ndarray) -> np.ndarray:
    sums = values.cumsum()
    return sums - (sums - values)[fronts.firsts]
