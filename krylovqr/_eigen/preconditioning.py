"""Chooses T ≈ (A − σ·M)⁻¹ and its shift σ, and revises both as the Ritz values come in.

T must be positive definite, so σ must lie below the lowest eigenvalue; but the nearer it is, the
faster LOBPCG converges. A Ritz value below σ, or a factorization's pivots, show that it is too high.
"""

from dataclasses import replace

import numpy as np

from .. import _factors
from .._automatic import work
from .._automatic.candidates import named
from .._automatic.fill import look_closer
from .._automatic.methods import Jacobi, Lu, Method
from .._automatic.options import Options
from .._automatic.strategy import best_method
from .._matrix import Matrix
from .._operators import LinearMap, Operator
from .iteration import Preconditioning, Progress
from .pencil import Balanced
from .shifted import Shifted

#: A shift from Ritz values lies this share of their spread below the lowest, besides its error.
MARGIN = 0.1
#: A shift is moved up only if it comes so many times nearer to the last Ritz value.
NEARER = 2
#: With exact factors and a good shift, LOBPCG takes about so many steps.
DIRECT_STEPS = 12
#: A step's dense flops, for each row and pair of columns: [X, P] ← S·C, SᴴMW, SᴴAW and a QR.
DENSE_FLOPS = 26
#: A run is expected to take at most so many times the steps that it has taken, whatever its rate.
HORIZON = 4


class Automatic(Preconditioning):
    """For a matrix with entries. ``options.M`` may name the method."""

    is_ours = True

    def __init__(
        self, shifted: Shifted, balanced: Balanced, options: Options, columns: int
    ) -> None:
        self.shifted, self.balanced, self.options = shifted, balanced, options
        self.unit = abs(balanced.unit)  # of the Ritz values, and of ``shift``
        self.on_gpu = balanced.pencil.space.backend.name == "cuda"
        self.safe, self.misses, self.set_up_at = shifted.floor / self.unit, 0, 0
        self.shift = shifted.first_shift() / self.unit
        self.B = shifted.at(self.shift * self.unit)
        self.method = _first_method(self.B, options, columns)
        self._build()

    def revised(self, progress: Progress) -> bool:
        values, shift = progress.values, self.shift
        spread, noise = values[-1] - values[0], self.shifted.eps**0.75
        better = values[0] - progress.norms[0] - MARGIN * spread - noise
        if self.is_indefinite or values[0] < shift - MARGIN * spread - noise:
            self._lower(better)
        elif not progress.steps_left:
            return False
        else:
            steps = min(progress.steps_left, HORIZON * progress.steps)
            step_work = self._step_work(self.method, len(values))
            if self._factoring_pays(steps * step_work, len(values)):
                self.method = Lu()
            elif not (
                values[-1] - shift > NEARER * (values[-1] - better)
                and min(steps / 2, progress.steps - self.set_up_at) * step_work
                > self.method.cost(self.B).set_up
            ):
                return False
            self.safe = shift
            self._set_up(max(better, shift))
            if self.is_indefinite:
                self._lower(better)
        self.set_up_at = progress.steps
        return True

    def _lower(self, better: float) -> None:
        """The first time to where the Ritz values suggest; then to what is known to be safe."""
        while True:
            if self.safe >= self.shift:  # it was not, after all
                self.safe = min(better, self.shift) - max(3 * abs(self.shift), self.misses)
            is_promising = not self.misses and self.safe < better < self.shift
            self.misses += 1
            self._set_up(better if is_promising else self.safe)
            if not self.is_indefinite:
                return

    def _set_up(self, shift: float) -> None:
        self.T = None  # first free the old one
        if shift != self.shift:
            earlier, self.shift, self.B = self.B, shift, self.shifted.at(shift * self.unit)
            _factors.reuse_analysis(self.B, earlier)
        self._build()

    def _build(self) -> None:
        inverse: LinearMap | None = None
        self.is_indefinite = False
        try:
            if isinstance(self.method, Lu):
                inverse = factors = _factors.factor(self.B)
                self.is_indefinite = not factors.is_definite or self.B.sign < 0
            else:
                inverse = self.method.build(self.B)
        except np.linalg.LinAlgError:  # as it may for an indefinite matrix
            self.is_indefinite = True
        self.T = bound(inverse, self.balanced)
        self.name = f"{self.method.name}, shifted by {self.shift * self.balanced.unit + 0:.3g}"

    def _step_work(self, method: Method, columns: int) -> float:
        B = self.B
        sparse = work.width(columns) * (2 * B.entries + method.cost(B).entries)
        return sparse + work.FLOP * DENSE_FLOPS * B.global_rows * columns**2

    def _factoring_pays(self, budget: float, columns: int) -> bool:
        if self.options.M is not None or isinstance(self.method, Lu):
            return False
        budget /= work.GPU_SPEED_UP if self.on_gpu else 1
        while Lu().cost(self.B).set_up + DIRECT_STEPS * self._step_work(Lu(), columns) < budget:
            if not look_closer(self.B):
                return True
        return False


def bound(T: LinearMap | None, balanced: Balanced) -> Operator | None:
    """LOBPCG takes only directions from T, so it may compute in single precision."""
    if T is None:
        return balanced.preconditioner(None)
    pencil = balanced.pencil
    operator = T.bind(pencil.space.backend, pencil.dtype, pencil.space.reductions)
    return balanced.preconditioner(operator.inexact() or operator)


def _first_method(B: Matrix, options: Options, columns: int) -> Method:
    """That of `solve`, for a solve with each column. But a step's dense work is worth more than
    Jacobi, so a polynomial stands in for that."""
    if isinstance(options.M, str):
        return named(options.M, "cg", options)
    method = best_method(B, replace(options, method="cg"), columns)
    return named("chebyshev", "cg", options) if isinstance(method, Jacobi) else method
