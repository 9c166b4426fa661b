"""Keeps the basis V of block CG's residuals well conditioned."""

import numpy as np

from ..._backends import Small, Tall
from ..._orth.panel import Panel
from ..._orth.protocol import UsersQr
from ..._orth.randomized import Cheapest, RandCholQR
from ..._space.small import cholesky, diagonal, identity, solve, well_conditioned
from ..system import System


class ResidualBasis:
    """A named method runs at every step. "auto" acts only when V has degraded, and as cheaply as
    it can, since the recurrence holds for any basis. A single column needs nothing."""

    def __init__(self, system: System, b: int) -> None:
        self.space, self.orth, self.b, self.eps = system.space, system.orth, b, system.eps
        self.is_needless = b == 1 and not isinstance(system.orth, UsersQr)
        self.is_lazy = isinstance(system.orth, Cheapest)
        self.rescue: RandCholQR | None = None

    def refresh(self, V: Tall, G: Small) -> tuple[Small | None, Small]:
        """Given G = VᴴV, replace V by V·ζ⁻¹. Returns ζ, or None for no change, and the new G."""
        if self.is_needless:
            return None, G
        if self.is_lazy:
            if self._is_healthy(G):
                return None, G
            R, counts = cholesky(G)
            pivots, usable = diagonal(R).real, well_conditioned(R, self.eps**-0.3)
            if min(*counts, *usable) == self.b and 1e-8 < pivots.min() and pivots.max() < 1e8:
                return R, self.space.reductions.sum(self.space.backend.solve_gram(V, [R], V))
        return self._orthonormalize(V, len(G)), identity(len(G), self.b, G.dtype)

    def _is_healthy(self, G: Small) -> bool:
        """Σ Gᵢᵢ·(G⁻¹)ᵢᵢ is about κ² for V with its columns scaled to norm 1."""
        squares = G.diagonal(0, 1, 2).real
        inverse = solve(G, identity(len(G), self.b, G.dtype))
        condition = np.vecdot(squares, np.abs(inverse.diagonal(0, 1, 2))).max()
        return condition < self.b + self.eps**-0.25 and 1e-7 < squares.min() <= squares.max() < 1e16

    def _orthonormalize(self, V: Tall, groups: int) -> Small:
        panel = Panel(self.space, V, groups, complete=True)
        self.orth._factor(panel)
        if not panel.succeeded:
            self.space.fallbacks += 1
            self.rescue = self.rescue or RandCholQR()
            self.rescue._factor(panel)
        panel.form()
        return panel.R
