"""randQR and rand_cholQR (Higgins, Szyld, Boman and Yamazaki, arXiv 2309.05868)."""

import numpy as np

from .._space.small import (
    column_norms,
    diagonal,
    identity_beyond,
    leading,
    triangularized,
    well_conditioned,
)
from .cholesky import cholqr, last_cholqr, short_columns
from .householder import Householder
from .panel import Panel
from .protocol import QrMethod
from .sketch import Sketch


def rand_qr(panel: Panel, sketch: Sketch, level: int) -> None:
    """R₀ from a Householder QR of S·V, and Q = V·R₀⁻¹, which is orthonormal under the sketch."""
    W = sketch._apply(panel.space, panel.V, panel.groups, level, panel.complete)
    norms = column_norms(W)
    if panel.rescued_from(norms):
        return rand_qr(panel, sketch, level)
    if panel.dead.any():  # give each dead column a row of its own
        W = np.concatenate([np.eye(panel.m) * panel.dead[:, None, :], W], axis=1)
    R = np.zeros((panel.groups, panel.m, panel.m), panel.dtype)
    R[:, : W.shape[1]] = triangularized(W, panel.m, panel.m)
    pivots = diagonal(R)
    R *= np.where(pivots.real < 0, -1, 1)[:, :, None]
    # A pivot below roundoff is noise, and would blow a dependent column up.
    pivots[...] = np.maximum(pivots.real, panel.eps / 8 * norms)
    R, counts = identity_beyond(R, leading(pivots.real > 0))
    panel.divide(R)
    panel.trust(counts)


class SketchedCholQR(QrMethod):
    """rand_cholQR. After an unlucky sketch it tries a stronger one, and then Householder QR."""

    _name = "rand_cholqr"

    def __init__(self, sketch: Sketch) -> None:
        self.sketch = sketch

    @property
    def _kind(self) -> str:
        return f"{self._name} ({self.sketch._sizes}, {self.sketch._stages})"

    def _factor(self, panel: Panel) -> None:
        space = panel.space
        if self._attempt(panel, space.sketch_level) and space.sketch_level == 0:
            valid = panel.valid.sum()
            space.count_fallback()
            self._attempt(panel, level=1)
            if panel.valid.sum() > valid:
                space.strengthen_sketch()
        if panel.complete and not panel.succeeded:
            space.count_fallback()
            Householder()._factor(panel)

    def _attempt(self, panel: Panel, level: int) -> bool:
        """Returns whether it failed through the sketch, which then shrank some direction of V."""
        panel.rewind()
        rand_qr(panel, self.sketch, level)  # Q₀ = V·R₀⁻¹
        sketched = panel.valid
        G = panel.gram()
        R = cholqr(panel, G)  # Q = Q₀·R₁⁻¹
        short = short_columns(np.sqrt(diagonal(G).real)[:, None, :])
        panel.trust(short)
        orthonormal = well_conditioned(R, panel.slack)
        if panel.complete and panel.succeeded and orthonormal.min() < panel.m:
            last_cholqr(panel)
        else:
            panel.trust(orthonormal)
        return bool(
            ((panel.valid == np.minimum(short, sketched)) & (panel.valid < panel.finite)).any()
        )


class RandQR(QrMethod):
    """Q is well conditioned, but orthonormal only under the sketch."""

    _name = "rand_qr"

    def __init__(self, seed: int) -> None:
        self.sketch = Sketch(seed)

    def _factor(self, panel: Panel) -> None:
        rand_qr(panel, self.sketch, level=0)


class Cheapest(QrMethod):
    """cholQR, cholQR2 or rand_cholQR: the first that is safe for the panel's condition number."""

    _name = "auto"

    def __init__(self, seed: int) -> None:
        self.robust = SketchedCholQR(Sketch(seed))

    def _factor(self, panel: Panel) -> None:
        R = cholqr(panel)
        if panel.succeeded:
            if well_conditioned(R, panel.slack).min() == panel.m:
                return
            last_cholqr(panel)
        if not panel.succeeded:
            self.robust._factor(panel)
