"""The policy of CG in single precision: when to begin, to replace the residuals, and to give up.

Each step rounds Y, so V drifts by about eps·‖A‖·√steps·‖Y·τ⁻¹‖/‖V‖. The last factor is the
*exposure*. The rate of drift per exposure is measured at the end of every stage.
"""

import math

#: Blocks of fewer entries stay in cache, where the stages cost about what they gain.
LEAST_ENTRIES = 50_000
#: Once steps·b > MOST_FILLED·n, a shared space's convergence rests on an orthogonality that single
#: precision does not keep.
MOST_FILLED = 0.25
#: The steps of an ordinary solve, which that bound must allow.
LEAST_STEPS = 500
#: A stage ends at about this relative drift, which hardly delays convergence.
TOLERATED_DRIFT = 3e-3
#: The rate changes with Y's shape, so a stage from step j also ends at step STAGE_GROWTH·j.
STAGE_GROWTH = 4
#: κ(A) is near 1/eps if the drifts add up to this while the residual fails to halve.
FRUITLESS_DRIFT = 0.03
#: After one drift of this size, the directions no longer belong to the residuals.
RUINOUS_DRIFT = 0.5
#: The first step shows ‖A‖ on the right-hand sides only; a smooth one hides up to this factor.
FIRST_CAUTION = 1e3
#: The exposure costs a pass. After step j it is next measured at step (1 + REVIEW_GROWTH)·j.
REVIEW_GROWTH = 0.1
#: CG takes about 3·√n steps on a square grid, and half as many again in single precision. So that
#: is used only if maxiter ≥ ROOMY_STEPS·√n.
ROOMY_STEPS = 8


def is_worth_lowering(rows: int, columns: int, b: int, steps_left: int) -> bool:
    return (
        rows * columns >= LEAST_ENTRIES
        and MOST_FILLED * rows >= LEAST_STEPS * b
        and steps_left >= ROOMY_STEPS * math.sqrt(rows)
    )


class Drift:
    def __init__(self, eps: float, rows: int, b: int) -> None:
        self.eps, self.most_steps = eps, MOST_FILLED * rows / b
        self.rate: float | None = None
        self.steps = self.stage_start = 0
        self.next_review = 2  # Y is a step behind
        self.exposure = self.latest = self.fruitless = 0.0
        self.best = 1.0

    @property
    def does_harm(self) -> bool:
        is_small = self.latest < RUINOUS_DRIFT and self.fruitless < FRUITLESS_DRIFT
        return not is_small or self.steps > self.most_steps

    def ends_stage(self, steps: int, exposure: float) -> bool:
        """At a review, after so many steps in all."""
        self.steps, self.next_review = steps, steps + math.ceil(REVIEW_GROWTH * steps)
        self.exposure = exposure * math.sqrt(steps - self.stage_start)
        if self.rate is None and self.exposure > 0:
            self.rate = FIRST_CAUTION * self.eps / self.exposure
        if self.rate is None or 0 < STAGE_GROWTH * self.stage_start <= steps:
            return True
        return not self.rate * self.exposure < TOLERATED_DRIFT

    def record(self, drift: float, residual: float) -> None:
        """Take in the drift of the stage that has ended, and the slowest relative residual."""
        self.latest, self.stage_start = drift, self.steps
        self.fruitless += drift
        if residual < self.best / 2:
            self.fruitless, self.best = 0.0, residual
        self.rate = drift / self.exposure if self.exposure > 0 else None
