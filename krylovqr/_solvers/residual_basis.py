"""Keeps the basis V of block CG's residuals well conditioned."""

from .._backends import Small, Tall
from .._orth.panel import Panel
from .._orth.protocol import UsersMethod
from .._orth.randomized import Cheapest, RandCholQR
from .._small import cholesky, diagonal, identity, well_conditioned
from .system import System


class ResidualBasis:
    """A named method runs at every step. "auto" acts only when V has degraded, and as cheaply as
    it can, since the recurrence holds for any basis. A single column needs nothing."""

    def __init__(self, system: System, b: int) -> None:
        self.space, self.orth, self.b, self.eps = system.space, system.orth, b, system.eps
        self.is_needless = b == 1 and not isinstance(system.orth, UsersMethod)
        self.is_lazy = isinstance(system.orth, Cheapest)
        self.rescue: RandCholQR | None = None

    def refresh(self, V: Tall, G: Small) -> tuple[Small | None, Small]:
        """Given G = VᴴV, replace V by V·ζ⁻¹. Returns ζ, or None for no change, and the new G."""
        if self.is_needless:
            return None, G
        if self.is_lazy:
            R, counts = cholesky(G)
            pivots = diagonal(R).real
            if counts.min() == self.b and 1e-8 < pivots.min() and pivots.max() < 1e8:
                if pivots.min() > 1e-4 and self._is_within(R, self.eps**-0.125):
                    return None, G
                if self._is_within(R, self.eps**-0.3):
                    return R, self.space.reductions.sum(self.space.backend.solve_gram(V, [R], V))
        return self._orthonormalize(V, len(G)), identity(len(G), self.b, G.dtype)

    def _is_within(self, R: Small, limit: float) -> bool:
        return well_conditioned(R, limit).min() == self.b

    def _orthonormalize(self, V: Tall, groups: int) -> Small:
        panel = Panel(self.space, V, groups, complete=True)
        self.orth._factor(panel)
        if not panel.succeeded:
            self.space.fallbacks += 1
            self.rescue = self.rescue or RandCholQR()
            self.rescue._factor(panel)
        panel.form()
        return panel.R
