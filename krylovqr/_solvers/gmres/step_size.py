"""The policy for s: as large as the basis can bear, and no larger than the solve needs.

The condition number of a cycle's polynomial vectors grows about exponentially with their number,
and that of one panel multiplies that of the next. One long panel fares best.
"""

import math
from typing import NamedTuple

from .arnoldi import Growth
from .polynomials import Polynomials

#: κ ≤ eps^−USABLE_RANGE. The next cycle starts from the true residual, and so corrects the error
#: that this puts into an update.
USABLE_RANGE = 0.72
#: That error must not limit the cycle's own gain: eps·κ·‖H‖·‖y‖ ≤ (best reduction) / MARGIN.
MARGIN = 10
#: Convergence may speed up, so the best reduction is (the last cycle's)^SPEED_UP.
SPEED_UP = 2
#: A first cycle may gain everything at its end, as it exhausts the Krylov space. That is ruled out
#: if restart ≤ min(SHORT_CYCLE, n / DIMENSIONS_PER_STEP).
SHORT_CYCLE = 40
DIMENSIONS_PER_STEP = 50
#: ‖H‖·‖y‖ shows itself late in a cycle. Until one has ended, it is taken to be at least this.
FIRST_AMPLIFICATION = 1e3
#: Or this, if restart ≥ n: a second cycle would then be all waste.
SPANNING_AMPLIFICATION = 1e6
#: The limit on κ is at least this, which a few steps need.
LEAST_LIMIT = 10
#: A panel is planned to end at κ = limit / HEADROOM, as the prediction is rough.
HEADROOM = 4
#: After a panel of j steps, s ≤ EXTRAPOLATION·j.
EXTRAPOLATION = 5
#: A panel fills the cycle if no more than STRETCH·s steps remain in it.
STRETCH = 1.1
#: Near the end of a solve with cheap steps, s ≤ OVERSHOOT·(the steps that seem needed) + 2.
OVERSHOOT = 1.25
#: A panel that was cut short bounds s, and each cycle adds this to the bound.
RECOVERY = 0.5


class Outlook(NamedTuple):
    """Where a cycle stands, before a panel."""

    room: int  # the most steps that the panel may take
    steps_needed: float  # to meet the targets, at the latest rate
    steps_taken: int  # in the whole solve
    amplification: float  # ‖H‖·‖y‖ so far
    extrapolated: float  # the least residual at the end of the cycle, at `SPEED_UP` times that rate


class StepSize:
    def __init__(
        self, fixed: int | None, eps: float, qr_range: float, expensive: bool, restart: int, n: int
    ) -> None:
        self.fixed, self.expensive = fixed, expensive
        self.is_short = restart <= min(SHORT_CYCLE, n / DIMENSIONS_PER_STEP)
        self.eps, self.usable = eps, eps**-USABLE_RANGE
        self.limit = self.usable  # the condition number beyond which steps are thrown away
        self.best_reduction = 0.0
        self.amplification = FIRST_AMPLIFICATION if restart < n else SPANNING_AMPLIFICATION
        self.qr_limit = eps**-qr_range
        self.rate, self.trusted_s = math.inf, 1.0  # log κ per step, and how far that is trusted
        self.largest_s = math.inf  # set by a panel that was too long in itself
        self.reported = fixed or 1
        self.lowerings = 0  # of a fixed s, other than by the QR's failing
        self.is_classical = False  # whether the cycle's precision bears only s = 1
        self.cycles = self.steps = 0
        self.worst, self.was_cut, self.was_ready = 2.0, False, False  # in this cycle

    def start_cycle(self, target: float) -> None:
        self.best_reduction = max(self.best_reduction, target)
        self.steps, self.worst, self.was_cut = 0, 2.0, False
        if not self.fixed:
            self.largest_s += RECOVERY
        if self.cycles == 1:  # the first whole cycle has brought better shifts
            self.forget_cuts()
        self.cycles += 1

    def forget_cuts(self) -> None:
        self.largest_s = math.inf

    def choose(self, outlook: Outlook, polynomials: Polynomials) -> int:
        if self.is_classical:
            return 1
        room, steps_needed, steps_taken, amplification, extrapolated = outlook
        amplification = max(self.amplification, amplification)
        loss = self.best_reduction / amplification  # that the basis may cause
        if self.is_short and self.cycles == 1:
            # An error above the final target may lie in modes on which later cycles stall.
            loss = max(loss, min(extrapolated / amplification, self.best_reduction))
        affordable = max(loss / (MARGIN * self.eps), LEAST_LIMIT)
        self.limit = self.usable if self.fixed else min(self.usable, affordable)
        self.was_ready = polynomials.ready_for(self.fixed or 1)
        if self.fixed and self.was_ready and not self.was_cut:
            return int(min(self.fixed, self.largest_s, room))
        s = min(max(math.log(self._planned) / self.rate, 2), self.trusted_s)
        if self.steps:
            s = min(s, max(self.steps * (math.log(self.limit) / math.log(self.worst) - 1), 2))
        s = min(room if room <= STRETCH * s else s, self.largest_s)
        if self.expensive and not self.fixed:
            # Convergence may speed up at any time, so close in on the end by halves.
            s = min(s, steps_needed / 2, steps_taken / 2)
        elif steps_needed < room / 2 and not self.fixed:
            s = min(s, OVERSHOOT * steps_needed + 2)
        return max(int(s), 1)

    def observe(self, growth: Growth) -> None:
        if self.is_classical:  # which shows nothing of how κ grows
            return
        tried, accepted, condition, qr_failed = growth
        opening, self.steps = not self.steps, self.steps + accepted
        self.worst = max(self.worst, condition)
        rate = math.log(max(condition, 2)) / accepted
        if rate < self.rate or (opening and condition > self._planned):
            self.rate = rate
        self.trusted_s = max(self.trusted_s, EXTRAPOLATION * accepted)
        if not self.fixed:
            self.reported = max(self.reported, accepted)
        if accepted == tried:
            return
        self.was_cut = True
        if opening or qr_failed:
            self.largest_s = max(accepted - 1, tried // 3 if accepted == 1 else 2, 1)
        if not qr_failed:
            self.worst = self.limit
        if self.fixed and self.was_ready:
            self.reported = int(min(self.fixed, self.largest_s))
            self.lowerings += not qr_failed

    def learn(self, estimated_reduction: float, amplification: float) -> None:
        """From the columns that a cycle left unsolved."""
        self.best_reduction, self.amplification = (
            estimated_reduction**SPEED_UP,
            max(amplification, 1),
        )

    @property
    def _planned(self) -> float:
        return min(self.limit, self.qr_limit) / HEADROOM

    def distrust(self) -> None:
        """The true residual fell short of a cycle's estimate: keep the basis better conditioned."""
        self.usable = max(self.usable**0.5, LEAST_LIMIT)
