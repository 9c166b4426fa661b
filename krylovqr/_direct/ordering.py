"""Orders of elimination that leave little fill.

A ``graph`` is a symmetric pattern, with or without its diagonal. ``order[k]`` is the unknown that
is eliminated k-th. It does not depend on the number of threads.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from scipy.sparse import csr_array

from .._backends.threads import requested_threads, usable_cores
from .compiled import Node, graph_kernels
from .compression import Compressed
from .dissection import WORTH_THREADS, Dissection, dissection_flops, effort
from .tasks import Task, run_here, run_on_threads
from .tree import Tree, elimination_tree

T = TypeVar("T")

#: A second order takes as long as about 5,000 flops for each unit of `effort`, and is tried where
#: saving a third of the first's flops would pay for that.
WORTH_ANOTHER_ORDER = 15_000
#: Flops this many times what the first cuts suggested show that those met a narrow neck.
SURPRISE = 5


def fill_reducing(graph: csr_array) -> Tree:
    """The tree of an order that aims at the least time for ordering and factoring together."""
    ordering = _Ordering(graph)
    first = ordering.dissect()
    tree = ordering.tree(first.order)
    if tree.flops <= WORTH_ANOTHER_ORDER * effort(first.whole):
        return tree
    if tree.flops > SURPRISE * sum(map(dissection_flops, sorted(first.separators))):
        second = ordering.dissect(tree.flops).order
    elif not could_be_mesh(graph, max(first.separators)):
        second = ordering.minimum_degree()
    else:
        return tree
    return min(tree, ordering.tree(second), key=lambda candidate: candidate.flops)


def minimum_degree(graph: csr_array) -> np.ndarray:
    """Approximate minimum degree alone."""
    ordering = _Ordering(graph)
    return ordering.compressed.expanded(ordering.minimum_degree())


def nested_dissection(graph: csr_array) -> np.ndarray:
    """Multilevel nested dissection down to small pieces, whether or not that pays."""
    ordering = _Ordering(graph)
    return ordering.compressed.expanded(ordering.dissect(math.inf).order)


def could_be_mesh(graph: csr_array, separator: float) -> bool:
    """A mesh in three dimensions with d entries in a row has separators of O(∛(d·n²)) unknowns.

    See Miller, Teng, Thurston and Vavasis (1998). Graphs without such suit minimum degree better.
    """
    return separator**3 <= 3 * graph.shape[0] * graph.nnz


class _Ordering:
    """The steps on one graph, whose orders are those of its compressed form."""

    def __init__(self, graph: csr_array) -> None:
        if graph.shape[0] > np.iinfo(Node).max:
            raise ValueError(f"cannot order {graph.shape[0]:,} unknowns: the limit is 2³¹ − 1")
        self.graph, self.stop = graph, graph_kernels().Stop()
        self.compressed = self._call(Compressed, graph)

    def dissect(self, flops: float = 0) -> Dissection:
        dissection = Dissection(self.compressed.region, self.stop, flops)
        self._run(dissection.start, requested_threads() or usable_cores())
        return dissection

    def minimum_degree(self) -> np.ndarray:
        order = np.empty(self.compressed.region.size, Node)
        self._call(graph_kernels().minimum_degree, self.compressed.region, order, self.stop)
        return order

    def tree(self, order: np.ndarray) -> Tree:
        return self._call(elimination_tree, self.graph, self.compressed.expanded(order))

    def _call(self, function: Callable[..., T], *arguments: Any) -> T:
        results = []

        def task() -> list[Task]:
            results.append(function(*arguments))
            return []

        self._run(task, 1)
        return results.pop()

    def _run(self, task: Task, threads: int) -> None:
        if self.graph.nnz + 8 * self.graph.shape[0] < WORTH_THREADS:
            return run_here(task)
        try:
            run_on_threads(task, threads)
        except BaseException:
            self.stop.set()
            raise
