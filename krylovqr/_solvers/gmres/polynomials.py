"""The polynomials that generate a panel: K[j+1] = α·A·K[j] + β·K[j] + γ·K[j−1]."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ..._backends import Small
from .arnoldi import Arnoldi, Growth

Row = tuple[complex, complex, complex]  # α, β, γ

_MOST_COLUMNS = 128  # of a Hessenberg matrix, for its eigenvalues
_MOST_GROUPS = 3
_LEAST_CAPACITY = 1e-3  # beside the largest Ritz value, for a space that was nearly exhausted


@dataclass
class Spectrum:
    """What a Hessenberg matrix reveals of the operator."""

    ritz: np.ndarray
    capacity: float  # by how much a monic polynomial that is small on it grows with each degree
    real: bool  # whether the arithmetic is

    @classmethod
    def of(cls, H: Small, dead: np.ndarray) -> "Spectrum | None":
        """Pools a few groups, as all of them share one polynomial."""
        b = H.shape[1] - H.shape[2]
        m = min(H.shape[2], max(_MOST_COLUMNS // b, 1) * b)
        usable = np.flatnonzero(np.isfinite(H).all(axis=(1, 2)) & ~dead[:, :m].all(axis=1))
        ritz, lengths = [], []
        for g in usable[:: -(-len(usable) // _MOST_GROUPS) or 1]:
            live = ~dead[g, :m]
            ritz.append(np.linalg.eigvals(H[g, :m, :m][live][:, live]))
            lengths.append(np.abs(H[g].diagonal(-b)[:m][live]))
        if not ritz:
            return None
        values, subdiagonal = np.concatenate(ritz), np.sort(np.concatenate(lengths))
        capacity = max(subdiagonal[len(subdiagonal) // 2], _LEAST_CAPACITY * np.abs(values).max())
        return cls(values, float(capacity) or 1.0, H.dtype.kind != "c")


def monomial(spectrum: Spectrum) -> Iterator[Row]:
    return itertools.repeat((1 / max(np.abs(spectrum.ritz).max(), spectrum.capacity), 0, 0))


def newton(spectrum: Spectrum) -> Iterator[Row]:
    """Π (z − θ) over the Ritz values in Leja order, again and again (Bai, Hu and Reichel, 1994)."""
    return itertools.cycle(_newton_rows(spectrum))


def _newton_rows(spectrum: Spectrum) -> Iterator[Row]:
    alpha = 1 / spectrum.capacity
    points = spectrum.ritz * alpha
    if spectrum.real:
        points = points[points.imag >= 0]
    log_product, chosen = np.zeros(len(points)), int(np.abs(points).argmax())
    while log_product[chosen] > -np.inf:
        theta = complex(points[chosen])
        log_product += np.log(np.abs(points - theta))
        yield alpha, -theta.real if spectrum.real else -theta, 0
        if spectrum.real and theta.imag:  # (z − θ)(z − θ̄) = (z − Re θ)² + (Im θ)²
            log_product += np.log(np.abs(points - theta.conjugate()))
            yield alpha, -theta.real, theta.imag**2
        chosen = int(log_product.argmax())


def chebyshev(spectrum: Spectrum) -> Iterator[Row]:
    """Those of the ellipse in the box around the Ritz values (Joubert and Carey, 1992)."""
    x, y = spectrum.ritz.real, spectrum.ritz.imag
    a, b = np.ptp(x) / 2, np.ptp(y) / 2
    radius = max((a + b) / 2, spectrum.capacity / 2)
    centre = x.min() + a if spectrum.real else complex(x.min() + a, y.min() + b)
    yield 0.5 / radius, -0.5 * centre / radius, 0
    yield from itertools.repeat(
        (1 / radius, -centre / radius, ((b / radius) ** 2 - (a / radius) ** 2) / 4)
    )


BASES: dict[str, Callable[[Spectrum], Iterator[Row]]] = {
    "newton": newton,
    "chebyshev": chebyshev,
    "monomial": monomial,
}


class Polynomials:
    """One family, fitted to a Hessenberg matrix whenever a panel needs more than the last fit."""

    def __init__(self, basis: str) -> None:
        self.family = BASES[basis]
        self.offered_steps = self.fitted_steps = 0
        self.rows: list[Row] = []
        self.more: Iterator[Row] = itertools.repeat((1, 0, 0))

    def observe(self, growth: Growth, arnoldi: Arnoldi) -> None:
        """Remember the longest cycle's H. After a panel that was cut short, fit again.

        A shift cancels an outlying eigenvalue only as far as it is accurate, so an H from a
        cycle in lowered precision does not replace another.
        """
        is_lowered = arnoldi.K.dtype != arnoldi.memory.dtype
        if arnoldi.steps >= self.offered_steps + is_lowered:
            self.offered_steps, self.offered = arnoldi.steps, (arnoldi.H, arnoldi.dead)
        if growth.accepted < growth.tried:
            self.fitted_steps = 0

    def ready_for(self, s: int) -> bool:
        """Whether more Ritz values would do nothing for a panel of s steps."""
        return self.offered_steps >= (1 if self.family is monomial else s)

    def coefficients(self, s: int) -> np.ndarray:
        """A single step needs no shift, and is then classical Arnoldi's."""
        if self.fitted_steps < min(s, self.offered_steps):
            self.fitted_steps = self.offered_steps
            if spectrum := Spectrum.of(*self.offered):
                self.rows, self.more = [], self.family(spectrum)
        self.rows += itertools.islice(self.more, max(s - len(self.rows), 0))
        return np.array(self.rows[:s] if s > 1 else [(self.rows[0][0], 0, 0)])
