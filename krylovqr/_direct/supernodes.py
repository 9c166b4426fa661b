"""Groups the columns of the factors into dense fronts."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .compiled import Node, Offset, adjacency, graph_kernels
from .tree import Tree


class Costs(NamedTuple):
    """Nanoseconds on one core, of which only the ratios matter."""

    #: To open a front, in the factorization and in a few solves.
    front: float
    #: To store an entry of the factors, and to read it in those solves.
    entry: float
    flop: float
    #: To write an entry of an update, and to add it to the parent.
    update: float


COSTS = Costs(front=200, entry=6, flop=0.03, update=1.5)


class Fronts(NamedTuple):
    """The assembly tree, in postorder. Rows and columns are numbered as they are eliminated."""

    #: Front f eliminates the columns from columns[f] up to columns[f + 1].
    columns: np.ndarray
    #: It has so many more rows, which are listed in ``rows`` from row_starts[f] on.
    borders: np.ndarray
    row_starts: np.ndarray
    rows: np.ndarray
    #: Its update goes to this front, or −1.
    parents: np.ndarray
    #: Its subtree starts at this front.
    firsts: np.ndarray
    #: Where its columns start in a triangle.
    value_starts: np.ndarray

    @property
    def entries(self) -> int:
        """Those stored for one triangle."""
        return int(self.value_starts[-1])

    def flops(self) -> np.ndarray:
        """Σ height² over the columns of each front, for one triangle."""
        k = np.subtract(self.columns[1:], self.columns[:-1], dtype=float)
        return k * ((self.borders + (k + 1) / 2) ** 2 + (k**2 - 1) / 12)

    def times(self) -> np.ndarray:
        """What each front takes, by `COSTS`."""
        stored = COSTS.entry * np.diff(self.value_starts)
        updated = COSTS.update / 2 * np.square(self.borders, dtype=float)
        return COSTS.front + stored + updated + COSTS.flop * self.flops()


def find_fronts(
    graph: csr_array, tree: Tree, partners: np.ndarray | None = None
) -> tuple[np.ndarray, Fronts]:
    """The unknowns of ``graph`` in the order of elimination, and their fronts.

    With ``partners``, node i of the tree stands for the unknowns in partners[i], of which the
    second may be −1. Such a pair is kept side by side.
    """
    kernels, n = graph_kernels(), len(tree.order)
    weights = np.ones(n, Node)
    if partners is not None:
        weights += partners[tree.order, 1] >= 0
    sequence, sizes = np.empty(n, Node), np.empty((3, 2 * n), Node)
    count = kernels.find_fronts(tree.parents, tree.counts, weights, COSTS, sequence, *sizes)
    pivots, borders, parents = sizes[:, :count].copy()
    order = tree.order[sequence]
    if partners is not None:
        order = partners[order].ravel()
        order = order[order >= 0]

    columns, row_starts = np.zeros(count + 1, Node), np.zeros(count + 1, Offset)
    pivots.cumsum(dtype=Node, out=columns[1:])
    borders.cumsum(dtype=Offset, out=row_starts[1:])
    rows, firsts = np.zeros(row_starts[-1], Node), np.empty(count, Node)
    value_starts = np.empty_like(row_starts)
    kernels.find_borders(
        *adjacency(graph), order, columns, parents, row_starts, rows, borders, firsts, value_starts
    )
    return order, Fronts(columns, borders, row_starts, rows, parents, firsts, value_starts)
