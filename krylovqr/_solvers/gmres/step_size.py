"""Chooses s: as large as the basis can bear, and no larger than the solve needs.

The condition number of a cycle's polynomial vectors grows about exponentially with their number,
and that of one panel multiplies that of the next. One long panel fares best.
"""

import math

#: They may reach a condition number of eps to the minus this power. The error that this puts into
#: a cycle's update is corrected by the next cycle, which starts from the true residual.
USABLE_RANGE = 0.72
#: What was seen over j steps is trusted for this many times j.
EXTRAPOLATION = 5


class StepSize:
    def __init__(self, fixed: int | None, eps: float, method_range: float, dear: bool) -> None:
        self.fixed, self.expensive = fixed, dear
        #: The condition number beyond which steps are thrown away, and one panel's goal.
        self.limit = eps**-USABLE_RANGE
        self.goal = min(self.limit, eps**-method_range) / 4
        self.reach = 1.0  # the s that is expected to meet the goal
        self.ceiling = math.inf  # set by a panel that was too long in itself
        self.reported = fixed or 1
        self.cycles = self.steps = 0
        self.worst, self.was_cut = 2.0, False  # in this cycle

    def start_cycle(self) -> None:
        self.steps, self.worst, self.was_cut = 0, 2.0, False
        if not self.fixed:
            self.ceiling += 0.5
        if self.cycles == 1:  # the first whole cycle has brought better shifts
            self.forget_cuts()
        self.cycles += 1

    def forget_cuts(self) -> None:
        self.ceiling = math.inf

    def choose(self, room: int, steps_needed: float, steps_taken: int, ready: bool) -> int:
        """The next s. ``ready`` says whether the polynomial is fit for the fixed s."""
        if self.fixed and ready and not self.was_cut:
            return int(min(self.fixed, self.ceiling, room))
        s = self.reach
        if self.steps:
            s = min(s, max(self.steps * (math.log(self.limit) / math.log(self.worst) - 1), 2))
        s = min(room if room <= 1.1 * s else s, self.ceiling)
        if self.expensive and not self.fixed:
            # Convergence may speed up at any time, so close in on the end by halves.
            s = min(s, steps_needed / 2, steps_taken / 2)
        elif steps_needed < room / 2 and not self.fixed:
            s = min(s, 1.25 * steps_needed + 2)
        return max(int(s), 1)

    def observe(self, tried: int, accepted: int, condition: float, qr_failed: bool) -> None:
        opening, self.steps = not self.steps, self.steps + accepted
        self.worst = max(self.worst, condition)
        safe = accepted * min(math.log(self.goal) / math.log(max(condition, 2)), EXTRAPOLATION)
        self.reach = max(safe, 2 if opening and condition > self.goal else self.reach)
        if not self.fixed:
            self.reported = max(self.reported, accepted)
        if accepted == tried:
            return
        self.was_cut = True
        if opening or qr_failed:
            self.ceiling = max(accepted - 1, tried // 3 if accepted == 1 else 2, 1)
        if not qr_failed:
            self.worst = self.limit

    def distrust(self) -> None:
        """The true residual belied a cycle's estimate: keep the basis better conditioned."""
        self.limit = max(self.limit**0.5, 10)
        self.goal = min(self.goal, self.limit / 4)
