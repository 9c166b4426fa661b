"""The policy of CG in single precision: when to begin, to replace the residuals, and to give up.

Each step rounds Y, so V drifts by about eps·‖A‖·√steps·‖Y·τ⁻¹‖/‖V‖. The last factor is the
*exposure*. The rate of drift per exposure is measured at the end of every stage.
"""

import math

#: Smaller blocks stay in cache, where the stages cost about what they gain.
LEAST_ENTRIES = 50_000
#: Once a shared space holds this share of all dimensions, its convergence rests on an
#: orthogonality that single precision does not keep.
MOST_FILLED = 0.25
#: A system is too small if that leaves it fewer steps than an ordinary solve takes.
LEAST_STEPS = 500
#: A stage ends at about this relative drift, which hardly delays convergence.
TOLERATED_DRIFT = 3e-3
#: The rate changes with the shape of Y, so a stage also ends when the steps have grown so much.
STAGE_GROWTH = 4
#: κ(A) is near 1/eps if the drifts add up to the first while the residual fails to halve; and
#: after a drift of the second, the directions no longer belong to the residuals.
FRUITLESS_DRIFT, RUINOUS_DRIFT = 0.03, 0.5
#: The first step shows ‖A‖ on the right-hand sides only; a smooth one hides up to this factor.
FIRST_CAUTION = 1e3
#: The exposure costs a pass, and is looked at whenever the steps have grown by this share.
LOOK_GROWTH = 0.1
#: Single precision may take half as many steps again, so ``maxiter`` must leave room: this many
#: for each node along a square grid, where CG takes about three.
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
        self.next_look = 2  # Y is a step behind
        self.exposure = self.latest = self.fruitless = 0.0
        self.best = 1.0

    @property
    def does_harm(self) -> bool:
        is_small = self.latest < RUINOUS_DRIFT and self.fruitless < FRUITLESS_DRIFT
        return not is_small or self.steps > self.most_steps

    def steps_to_look(self, steps: int) -> int:
        return self.next_look - steps

    def ends_stage(self, steps: int, exposure: float) -> bool:
        """At a look, after so many steps in all."""
        self.steps, self.next_look = steps, steps + math.ceil(LOOK_GROWTH * steps)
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
