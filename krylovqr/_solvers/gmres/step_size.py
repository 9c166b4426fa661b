"""The policy for s: as large as the basis can bear, and no larger than the solve needs.

The condition number of a cycle's polynomial vectors grows about exponentially with their number,
and that of one panel multiplies that of the next. One long panel fares best.
"""

import math
from typing import NamedTuple

from .arnoldi import Growth
from .polynomials import Polynomials

#: They may reach a condition number of eps to the minus this power. The error that this puts into
#: a cycle's update is corrected by the next cycle, which starts from the true residual.
USABLE_RANGE = 0.72
#: But it must not limit the cycle's own gain. It is about eps·κ·‖H‖·‖y‖, and is kept this factor
#: under the least residual that the cycle can hope for.
MARGIN = 10
#: Convergence may speed up: a cycle can hope for this many times the digits that the last gained.
HOPE = 2
#: But a first cycle may gain everything at its end, as it exhausts the Krylov space, unless it has
#: at most so many steps, and the space so many dimensions for each.
SHORT_CYCLE, DIMENSIONS_PER_STEP = 40, 50
#: ‖H‖·‖y‖ shows itself late in a cycle. Until one has ended, it is taken to be at least this.
FIRST_AMPLIFICATION = 1e3
#: Or this, if the cycle can span the whole space: a second one would then be all waste.
SPANNING_AMPLIFICATION = 1e6
#: No limit is set below this condition number, which a few steps need.
LEAST_LIMIT = 10
#: A panel is planned to end this factor under the limit, as the prediction is rough.
HEADROOM = 4
#: What was seen over j steps is trusted for this many times j.
EXTRAPOLATION = 5
#: A panel is stretched by up to this factor, if it then fills the cycle.
STRETCH = 1.1
#: Near the end, a panel of cheap steps takes this many times those that seem needed, and two more.
OVERSHOOT = 1.25
#: A panel that was cut short bounds later ones, but the bound rises by so many steps each cycle.
RECOVERY = 0.5


class Outlook(NamedTuple):
    """Where a cycle stands, before a panel."""

    room: int  # the most steps that the panel may take
    steps_needed: float  # to meet the targets, at the latest rate
    steps_taken: int  # in the whole solve
    amplification: float  # ‖H‖·‖y‖ so far
    on_course: float  # the least residual that the cycle would leave, at `HOPE` times that rate


class StepSize:
    def __init__(
        self, fixed: int | None, eps: float, qr_range: float, expensive: bool, restart: int, n: int
    ) -> None:
        self.fixed, self.expensive = fixed, expensive
        self.is_short = restart <= min(SHORT_CYCLE, n / DIMENSIONS_PER_STEP)
        self.eps, self.usable = eps, eps**-USABLE_RANGE
        self.limit = self.usable  # the condition number beyond which steps are thrown away
        self.hope = 0.0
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
        self.hope = max(self.hope, target)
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
        room, steps_needed, steps_taken, amplification, on_course = outlook
        amplification = max(self.amplification, amplification)
        loss = self.hope / amplification  # that the basis may cause
        if self.is_short and self.cycles == 1:
            # An error above the final target may lie in modes on which later cycles stall.
            loss = max(loss, min(on_course / amplification, self.hope))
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
        self.hope, self.amplification = estimated_reduction**HOPE, max(amplification, 1)

    @property
    def _planned(self) -> float:
        return min(self.limit, self.qr_limit) / HEADROOM

    def distrust(self) -> None:
        """The true residual belied a cycle's estimate: keep the basis better conditioned."""
        self.usable = max(self.usable**0.5, LEAST_LIMIT)
