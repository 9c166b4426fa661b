"""Orders of elimination that leave little fill.

A ``graph`` is a symmetric pattern, with or without its diagonal. ``order[k]`` is the unknown that
is eliminated k-th. It does not depend on the number of threads.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

import numpy as np
from scipy.sparse import csr_array

from .compiled import Node, graph_kernels, numeric_kernels
from .compression import Compressed
from .dissection import Dissection, effort
from .tasks import Task, run_here, run_on_threads
from .tree import Tree

T = TypeVar("T")

#: Dissection takes as long as 2,500 flops or more for each unit of `effort`, and about halves those
#: of a solid.
WORTH_DISSECTION = 5000
#: The `effort` from which threads save more than it takes to start them.
WORTH_THREADS = 100_000


def fill_reducing(graph: csr_array, flop_cost: float = 1) -> Tree:
    """The tree of an order that aims at the least time for ordering and factoring together.

    Minimum degree comes first. If it leaves many flops, dissection tries to do better. The
    factorization will take ``flop_cost`` real flops for each that the tree counts.

    It is an assembly tree: the rows of a column lie within its parent's, and the counts bound them
    closely. But the parent may come before the column's first row.
    """
    ordering = _Ordering(graph)
    region = ordering.compressed.region
    enough = WORTH_DISSECTION * effort(region) / flop_cost
    dissection = Dissection(region, ordering.stop, flop_cost)
    first = ordering.minimum_degree_beside(dissection, enough)
    if first.flops <= enough:
        return first
    ordering.run(partial(dissection.start, first.flops))
    second = ordering.call(ordering.compressed.tree, dissection.order)
    return min(first, second, key=lambda tree: tree.flops)


def minimum_degree(graph: csr_array) -> np.ndarray:
    """Approximate minimum degree alone."""
    ordering = _Ordering(graph)
    return ordering.call(ordering.minimum_degree).order


def nested_dissection(graph: csr_array) -> np.ndarray:
    """Multilevel nested dissection down to small pieces, whether or not that pays."""
    ordering = _Ordering(graph)
    dissection = Dissection(ordering.compressed.region, ordering.stop, 1)
    ordering.run(partial(dissection.start, math.inf))
    return ordering.compressed.expanded(dissection.order)


class _Ordering:
    """The steps on one graph. Those of a large one run on other threads, and can be stopped."""

    def __init__(self, graph: csr_array) -> None:
        n = graph.shape[0]
        if n >= 2**31:
            raise ValueError(f"cannot order {n:,} unknowns: the limit is 2³¹ − 1")
        self.kernels = graph_kernels()
        self.stop = self.kernels.Stop()
        is_small = len(graph.indices) + 8 * n < WORTH_THREADS
        self.threads = 0 if is_small else numeric_kernels().threads()
        self.compressed = self.call(Compressed, graph)

    def minimum_degree(self) -> Tree:
        region = self.compressed.region
        order, parents, counts = np.empty((3, region.size), Node)
        self.kernels.minimum_degree(region, self.stop, order, parents, counts)
        return self.compressed.tree(order, parents, counts)

    def minimum_degree_beside(self, dissection: Dissection, enough: float) -> Tree:
        """A spare thread looks for the first cut, until the flops prove to be few ``enough``."""
        if self.threads < 2:
            return self.call(self.minimum_degree)
        trees, needless = [], self.kernels.Stop()

        def by_degree() -> None:
            trees.append(self.minimum_degree())
            if trees[0].flops <= enough:
                needless.set()

        def look_ahead() -> None:
            with suppress(self.kernels.Stopped):
                dissection.look_ahead(needless)

        try:
            self.run(lambda: [by_degree, look_ahead], 2)
        finally:
            needless.set()
        return trees[0]

    def call(self, function: Callable[..., T], *arguments: Any) -> T:
        if not self.threads:
            return function(*arguments)
        results = []
        self.run(lambda: results.append(function(*arguments)), 1)
        return results[0]

    def run(self, task: Task, threads: int | None = None) -> None:
        if not self.threads:
            return run_here(task)
        try:
            run_on_threads(task, threads or self.threads)
        except BaseException:
            self.stop.set()
            raise
