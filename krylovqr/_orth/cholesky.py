"""Cholesky QR: once, twice, and three times with a shift."""

import numpy as np

from .._backends import Small
from .._space.small import cholesky, column_norms, diagonal, leading, well_conditioned
from .panel import Panel
from .protocol import QrMethod

#: ‖V − Q·R‖ ≈ eps·‖V‖·(the largest column norm of an intermediate Q), so that norm is bounded.
LONGEST_COLUMN = 10.0


def cholqr(panel: Panel, G: Small | None = None) -> Small:
    """One pass: R = chol(QᴴQ), Q ← Q·R⁻¹. Returns that R."""
    R, counts = cholesky(panel.gram() if G is None else G)
    panel.divide(R)
    panel.trust(counts)
    return R


def short_columns(R: Small) -> np.ndarray:
    return leading(column_norms(R) <= LONGEST_COLUMN)


def last_cholqr(panel: Panel) -> None:
    """A pass on a Q that should be well conditioned by now, as its R shows for free."""
    R = cholqr(panel)
    panel.trust(np.minimum(short_columns(R), well_conditioned(R, panel.slack)))


class CholQR(QrMethod):
    """Loses orthogonality as κ²·eps."""

    _name = "cholqr"

    def _factor(self, panel: Panel) -> None:
        cholqr(panel)


class CholQR2(QrMethod):
    _name = "cholqr2"
    _range = 0.47

    def _factor(self, panel: Panel) -> None:
        cholqr(panel)
        last_cholqr(panel)


class ShiftedCholQR3(QrMethod):
    """After Fukaya, Kannan, Nakatsukasa, Yamamoto and Yanagisawa (2020).

    Their shift grows with n, and swamps the Gram matrix in single precision. This one starts
    small and is raised until Cholesky succeeds, which costs no reduction.
    """

    _name = "scholqr3"
    _range = 0.7

    def _factor(self, panel: Panel) -> None:
        cholqr(panel, _shifted(panel.gram(), panel.eps, panel.finite))
        cholqr(panel)
        last_cholqr(panel)


def _shifted(G: Small, eps: float, needed: np.ndarray) -> Small:
    """G + shift·diag(G): the usual shift, as if V's columns had been scaled to norm 1."""
    squares = diagonal(G).real.copy()
    cosines = np.abs(G) / np.sqrt(squares[:, :, None]) / np.sqrt(squares[:, None, :])
    shift = G.shape[1] ** 0.5 * eps * np.nansum(cosines, axis=1).max(axis=1, keepdims=True)
    for _ in range(5):
        diagonal(G)[...] = squares * (1 + shift)
        failed = cholesky(G)[1] < needed
        if not failed.any():
            break
        shift[failed] *= 10
    return G
