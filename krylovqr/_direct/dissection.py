"""Nested dissection (George, 1973), for as long as it saves more time than it takes.

A separator goes last, after the pieces that it leaves. Pieces that are not worth cutting are
ordered by minimum degree, so where flops are few, that is nearly all that happens.
"""

from functools import partial
from typing import Any

import numpy as np

from .compiled import Node, graph_kernels
from .compression import Region
from .tasks import Task

#: A region is cut by levels if factoring it takes this many flops for each unit of `effort`. That
#: cut takes as long as about 300 flops a unit, and saves about a seventh of the region's.
WORTH_A_CUT = 2000
#: The multilevel method takes three times as long, and often finds no better cut.
WORTH_MULTILEVEL = 8000
#: Unknowns. On fewer, minimum degree leaves no more fill than dissection.
SMALLEST_PIECE = 200
#: The `effort` from which threads save more than it takes to start them.
WORTH_THREADS = 100_000


def effort(region: Region) -> int:
    """What the time of a pass over a region grows with."""
    return region.edges + 8 * region.size


def dissection_flops(separator: float, halo: float = 0) -> float:
    """Roughly those of a mesh that so many unknowns halve.

    With no halo they are 20·s³ on a square grid (George, 1973), and 10·s³ to 15·s³ on a cube.
    """
    return 4 * separator * (2 * separator + halo / 2) ** 2


class Dissection:
    """Fills ``order`` for a region, which is known to take at least ``flops`` to factor."""

    def __init__(self, whole: Region, stop: Any, flops: float = 0) -> None:
        self.whole, self.stop, self.flops = whole, stop, flops
        self.kernels = graph_kernels()
        self.order = np.empty(whole.size, Node)
        #: The cost of the best cut of each connected component that was not too small.
        self.separators: list[float] = []

    def start(self) -> list[Task]:
        return (self.dissect if self.whole.weight >= SMALLEST_PIECE else self.finish)(
            self.whole, self.order
        )

    def dissect(self, region: Region, order: np.ndarray) -> list[Task]:
        cut = self.kernels.level_cut(region, self.stop)
        if cut.cost > 0:  # or else the region falls apart by itself
            if self._stake(region, cut) > WORTH_MULTILEVEL:
                other = self.kernels.multilevel_cut(region, self.stop)
                cut = other if other.cost < cut.cost else cut
            if not region.halo:
                self.separators.append(min(cut.cost, region.weight))
            if not self._is_worth_making(region, cut):
                return self.finish(region, order)
        *pieces, crumbs = self.kernels.split(region, cut, SMALLEST_PIECE, order, self.stop)
        *places, rest = np.split(order, np.cumsum([piece.size for piece in pieces], dtype=int))
        tasks: list[Task] = [
            partial(self.dissect, *pair) for pair in zip(pieces, places, strict=True)
        ]
        return [*tasks, partial(self.finish, crumbs, rest)] if crumbs.size else tasks

    def finish(self, region: Region, order: np.ndarray) -> list[Task]:
        self.kernels.minimum_degree(region, order, self.stop)
        return []

    def _stake(self, region: Region, cut: Any) -> float:
        """The flops of factoring a region, for each unit of the effort of cutting it."""
        share = self.flops * (region.weight / self.whole.weight) ** 2
        return max(dissection_flops(cut.cost, region.halo), share) / effort(region)

    def _is_worth_making(self, region: Region, cut: Any) -> bool:
        if cut.cost >= region.weight:  # lopsided, or nearly all separator
            return False
        # The first cut has been paid for, and lets two threads share minimum degree.
        is_first = not region.halo and effort(region) > max(WORTH_THREADS, effort(self.whole) / 2)
        return is_first or self._stake(region, cut) > WORTH_A_CUT
