"""The elimination tree, whose column counts tell exactly what an order costs."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .compiled import Node, adjacency, graph_kernels


class Tree(NamedTuple):
    """The shape of the Cholesky factor L of a graph, whose column k belongs to node order[k]."""

    #: A postorder: each subtree is a run of columns that ends in its root.
    order: np.ndarray
    #: The first row below the diagonal in each column, or −1.
    parents: np.ndarray
    #: The rows in each column, with the diagonal.
    counts: np.ndarray
    #: The entries of L.
    entries: float
    #: Σ counts², the additions and multiplications that find L.
    flops: float


def elimination_tree(
    graph: csr_array, order: np.ndarray, weights: np.ndarray | None = None
) -> Tree:
    """For a symmetric pattern eliminated in ``order``, in time nearly linear in its entries.

    If node i stands for ``weights[i]`` unknowns, its count is that of the first of them.
    """
    order = np.array(order, Node)
    parents, counts = np.empty_like(order), np.empty_like(order)
    unknowns = np.ascontiguousarray([] if weights is None else weights, Node)
    graph_kernels().elimination_tree(*adjacency(graph), unknowns, order, parents, counts)
    c = counts.astype(float)
    if weights is None:
        return Tree(order, parents, counts, float(c.sum()), float(np.square(c).sum()))
    w = unknowns[order].astype(float)
    mean = c - (w - 1) / 2  # of c, c − 1, …, c − w + 1, whose variance is (w² − 1)/12
    entries, flops = (w * mean).sum(), (w * (mean**2 + (w**2 - 1) / 12)).sum()
    return Tree(order, parents, counts, float(entries), float(flops))
