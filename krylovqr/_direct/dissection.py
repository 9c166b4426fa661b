"""Nested dissection (George, 1973), for as long as it saves more time than it takes.

A separator goes last, after the pieces that it leaves. Pieces that are not worth cutting are
ordered by minimum degree.
"""

from functools import partial
from typing import Any

import numpy as np

from .compiled import Node, graph_kernels
from .compression import Region
from .tasks import Task

#: A region is cut by levels if factoring it takes this many flops for each unit of `effort`. That
#: cut takes as long as about 600 flops a unit, and saves about a fifth of the region's.
WORTH_A_CUT = 3000
#: The multilevel method takes several times as long, and often finds no better cut.
WORTH_MULTILEVEL = 20_000
#: Unknowns. On fewer, minimum degree leaves no more fill than dissection.
SMALLEST_PIECE = 200


def effort(region: Region) -> int:
    """What the time of a pass over a region grows with."""
    return region.edges + 8 * region.size


def dissection_flops(separator: float, halo: float = 0) -> float:
    """Roughly those of a mesh that so many unknowns halve.

    With no halo they are 20·s³ on a square grid (George, 1973), and 10·s³ to 15·s³ on a cube.
    """
    return 4 * separator * (2 * separator + halo / 2) ** 2


class Dissection:
    """Fills ``order`` for a region. Each flop of its factor stands for ``flop_cost`` real ones."""

    def __init__(self, whole: Region, stop: Any, flop_cost: float) -> None:
        self.whole, self.stop, self.flop_cost = whole, stop, flop_cost
        self.kernels = graph_kernels()
        self.order = np.empty(whole.size, Node)
        self.flops = 0.0
        self._first_cuts: dict[Any, Any] = {}

    def look_ahead(self, stop: Any) -> None:
        """Find the cuts that `start` will probably want. That does not change the order."""
        cut = self._first_cuts[self.kernels.level_cut] = self.kernels.level_cut(self.whole, stop)
        if cut.cost > 0 and self._stake(self.whole, cut.cost) > WORTH_MULTILEVEL:
            method = self.kernels.multilevel_cut
            self._first_cuts[method] = method(self.whole, stop)

    def start(self, flops: float) -> list[Task]:
        """``flops`` is what another order leaves. It tells what lies behind a narrow neck."""
        self.flops = flops
        step = self.dissect if self.whole.weight >= SMALLEST_PIECE else self.finish
        return step(self.whole, self.order)

    def dissect(self, region: Region, order: np.ndarray) -> list[Task]:
        cut = self._cut(self.kernels.level_cut, region)
        if cut.cost > 0:  # or else the region falls apart by itself
            if self._stake(region, cut.cost) > WORTH_MULTILEVEL:
                other = self._cut(self.kernels.multilevel_cut, region)
                cut = other if other.cost < cut.cost else cut
            is_lopsided = cut.cost >= region.weight
            if is_lopsided or self._stake(region, cut.cost) <= WORTH_A_CUT:
                return self.finish(region, order)
        *pieces, crumbs = self.kernels.split(region, cut, SMALLEST_PIECE, order, self.stop)
        *places, rest = np.split(order, np.cumsum([piece.size for piece in pieces], dtype=int))
        tasks: list[Task] = [partial(self.finish, crumbs, rest)] if crumbs.size else []
        for piece, place in zip(pieces, places, strict=True):
            separator = cut.cost * (piece.weight / region.weight) ** (2 / 3)  # as in a solid
            may_pay = cut.cost == 0 or self._stake(piece, separator) > WORTH_A_CUT
            tasks.append(partial(self.dissect if may_pay else self.finish, piece, place))
        return tasks

    def finish(self, region: Region, order: np.ndarray) -> list[Task]:
        self.kernels.minimum_degree(region, self.stop, order)
        return []

    def _cut(self, method: Any, region: Region) -> Any:
        known = self._first_cuts.pop(method, None) if region is self.whole else None
        return known or method(region, self.stop)

    def _stake(self, region: Region, separator: float) -> float:
        """The flops of factoring a region, for each unit of the effort of cutting it."""
        share = self.flops * (region.weight / self.whole.weight) ** 2
        return (
            self.flop_cost * max(dissection_flops(separator, region.halo), share) / effort(region)
        )
