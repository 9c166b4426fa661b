"""Chooses T ≈ (A − σ·M)⁻¹ and its shift σ, and revises both as the Ritz values come in.

T must be positive definite, so σ must lie below the lowest eigenvalue; but the nearer it is, the
faster LOBPCG converges. A Ritz value below σ, or a negative pivot, shows that σ is too high.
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
#: Early Ritz values often mislead, so they are followed only if the safe shift is so much further.
FAR = 30
#: With exact factors and a good shift, LOBPCG takes about so many steps.
DIRECT_STEPS = 12
#: A step's dense flops, for each row and pair of columns: [X, P] ← S·C, SᴴMW, SᴴAW and a QR.
DENSE_FLOPS = 26
#: A run is expected to take at most so many times the steps that it has taken, whatever its rate.
HORIZON = 4
#: Each miss but the first two lowers the shift fourfold, so that this many span all digits.
MOST_MISSES = 30


class Automatic(Preconditioning):
    """For a matrix with entries. Shifts are in the units of the balanced pencil."""

    is_ours = True

    def __init__(
        self, shifted: Shifted, balanced: Balanced, options: Options, columns: int
    ) -> None:
        """``options.M`` may name the method."""
        self.shifted, self.balanced, self.options = shifted, balanced, options
        self.columns, self.unit = columns, abs(balanced.unit)
        self.safe = shifted.floor / self.unit  # the highest shift that is thought low enough
        self.misses = 0  # shifts that have proved too high
        self.set_up_at = 0  # the step
        self.shift = shifted.first_shift() / self.unit
        self.B = shifted.at(self.shift * self.unit)
        self._build(_first_method(self.B, options, columns))

    def revised(self, progress: Progress) -> bool:
        values, shift, self.columns = progress.values, self.shift, len(progress.values)
        margin = MARGIN * (values[-1] - values[0]) + self.shifted.rounding
        better = values[0] - progress.norms[0] - margin
        if self.is_indefinite or values[0] < shift - margin:
            self._lower(better)
        elif progress.steps_left and (method := self._faster_method(progress, better)):
            self.safe = shift
            self._set_up(max(better, shift), method)
            if self.is_indefinite:
                self._lower(better)
        else:
            return False
        self.set_up_at = progress.steps
        return True

    def _faster_method(self, progress: Progress, better: float) -> Method | None:
        """Factors, or the same method at the better shift, if either repays its set-up."""
        steps, step_work = min(progress.steps_left, HORIZON * progress.steps), self._step_work()
        if self.options.M is None and self._factoring_pays(steps * step_work):
            return Lu()
        top = progress.values[-1]
        is_nearer = top - self.shift > NEARER * (top - better)
        # It should save half the steps. At worst it costs as much as those since the last set-up.
        saving = min(steps / 2, progress.steps - self.set_up_at) * step_work
        return self.method if is_nearer and saving > self._set_up_work(self.method) else None

    def _lower(self, better: float) -> None:
        """To what is thought safe. If that is far, first try what the Ritz values suggest."""
        while True:
            if self.safe >= self.shift:  # it was not
                self.safe = min(better, self.shift) - max(3 * abs(self.shift), self.misses)
            is_promising = (
                not self.misses and 0 < self.shift - better < (self.shift - self.safe) / FAR
            )
            self.misses += 1
            if self.misses > MOST_MISSES:
                raise np.linalg.LinAlgError(
                    f"{self.method.name} broke down on A − σ·mass at every shift σ that was tried: "
                    "check that mass is positive definite, or pass another preconditioner"
                )
            method = self.method if isinstance(self.method, Lu) else None
            self._set_up(better if is_promising else self.safe, method)
            if not self.is_indefinite:
                return

    def _set_up(self, shift: float, method: Method | None) -> None:
        self.T = None  # first free the old one
        if shift != self.shift:
            earlier, self.shift, self.B = self.B, shift, self.shifted.at(shift * self.unit)
            _factors.reuse_analysis(self.B, earlier)
        self._build(method or _first_method(self.B, self.options, self.columns))

    def _build(self, method: Method) -> None:
        inverse: LinearMap | None = None
        self.method, self.is_indefinite = method, False
        try:
            if isinstance(method, Lu):
                inverse = factors = _factors.factor(self.B)
                self.is_indefinite = not factors.is_definite or self.B.sign < 0
            else:
                inverse = method.build(self.B)
        except np.linalg.LinAlgError:  # as a set-up may raise on an indefinite matrix
            self.is_indefinite = True
        self.T = bound(inverse, self.balanced)
        self.name = f"{method.name}, shifted by {self.shift * self.balanced.unit + 0:.3g}"

    def _factoring_pays(self, budget: float) -> bool:
        if isinstance(self.method, Lu):
            return False
        while self._set_up_work(Lu()) + DIRECT_STEPS * self._step_work(Lu()) < budget:
            if not look_closer(self.B):
                return True
        return False

    def _set_up_work(self, method: Method) -> float:
        cost = method.cost(self.B)
        return (cost.set_up + cost.analysis) * self._pace(method.is_on_host)

    def _step_work(self, method: Method | None = None) -> float:
        B, method, width = self.B, method or self.method, work.width(self.columns)
        rest = 2 * B.entries * width + work.FLOP * DENSE_FLOPS * B.global_rows * self.columns**2
        applying = method.cost(B).entries * width * self._pace(method.is_on_host)
        return applying + rest * self._pace(is_on_host=False)

    def _pace(self, is_on_host: bool) -> float:
        on_gpu = self.balanced.pencil.space.backend.name == "cuda"
        return work.pace(self.B, on_gpu and not is_on_host, not is_on_host)


def bound(T: LinearMap | None, balanced: Balanced) -> Operator | None:
    """LOBPCG takes only directions from T, so it may compute in single precision."""
    if T is None:
        return balanced.preconditioner(None)
    pencil = balanced.pencil
    operator = T.bind(pencil.space.backend, pencil.dtype, pencil.space.reductions)
    return balanced.preconditioner(operator.inexact() or operator)


def _first_method(B: Matrix, options: Options, columns: int) -> Method:
    """That of `solve` for so many columns. A step's dense work is worth more than Jacobi."""
    if isinstance(options.M, str):
        return named(options.M, "cg", options)
    method = best_method(B, replace(options, method="cg"), columns)
    return named("chebyshev", "cg", options) if isinstance(method, Jacobi) else method
