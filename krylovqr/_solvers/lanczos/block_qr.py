"""The QR of one block in a step of a short recurrence."""

from ..._backends import Small, Tall
from ..._backends.queue import BASIS_RANGE, DeviceSmall, Queue, is_degraded
from ..._orth.panel import Panel
from ..._orth.protocol import QrMethod, UsersQr
from ..._orth.randomized import Cheapest, SketchedCholQR
from ..._orth.sketch import Sketch
from ..._space import Space
from ..._space.small import cholesky, diagonal, identity, well_conditioned

#: A basis is healthy while its Gram matrix has κ ≤ b + eps^−HEALTHY_RANGE.
HEALTHY_RANGE = 0.25
#: One Cholesky pass restores a basis with κ ≤ eps^−CHOLESKY_RANGE.
CHOLESKY_RANGE = 0.3


def healthy_limit(b: int, eps: float) -> float:
    return b + eps**-HEALTHY_RANGE


def is_needless(orth: QrMethod, b: int) -> bool:
    """A single column needs nothing, though a user's orthogonalizer always runs."""
    return b == 1 and not isinstance(orth, UsersQr)


def is_lazy(orth: QrMethod) -> bool:
    """A named method runs at every step, and "auto" only on a basis that has degraded."""
    return isinstance(orth, Cheapest)


class BlockQr:
    def __init__(self, space: Space, orth: QrMethod, queue: Queue, b: int, eps: float) -> None:
        self.space, self.orth, self.queue, self.b, self.eps = space, orth, queue, b, eps
        self.is_needless = is_needless(orth, b)
        self.is_guarded = queue.limits.basis < float("inf")
        self.is_wanted = True

    def request(self) -> None:
        """The queue has found the basis that it guards degraded."""
        self.is_wanted = True

    def __call__(self, V: Tall, G: DeviceSmall) -> tuple[DeviceSmall | None, DeviceSmall]:
        """Given G = VᴴV, replace V by V·ζ⁻¹. Returns ζ, or None for no change, and the new G."""
        if self.is_needless or not self.is_wanted:
            return None, G
        self.is_wanted = not self.is_guarded
        zeta, gram = self._factor(V, self.queue.get(G))
        return (None, G) if zeta is None else (self.queue.put(zeta), self.queue.put(gram))

    def _factor(self, V: Tall, G: Small) -> tuple[Small | None, Small]:
        if is_lazy(self.orth):
            if not is_degraded(G, healthy_limit(self.b, self.eps)):
                return None, G
            R, counts = cholesky(G)
            squares, usable = diagonal(R).real ** 2, well_conditioned(R, self.eps**-CHOLESKY_RANGE)
            in_range = 1 / BASIS_RANGE[1] < squares.min() and squares.max() < BASIS_RANGE[1]
            if min(*counts, *usable) == self.b and in_range:
                return R, self.space.reductions.sum(self.space.backend.solve_gram(V, [R], V))
        panel = Panel(self.space, V, len(G), complete=True)
        self.orth._factor(panel)
        if not panel.succeeded:
            self.space.count_fallback()
            SketchedCholQR(Sketch(seed=0))._factor(panel)
        panel.form()
        return panel.R, identity(len(G), self.b, G.dtype)
