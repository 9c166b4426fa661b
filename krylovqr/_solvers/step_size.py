"""Chooses s: as large as the basis can bear, and no larger than the solve needs."""

import math

#: A basis may grow to a condition number of eps to the minus this power. The error that this puts
#: into a cycle's update is corrected by the next cycle, which starts from the true residual.
USABLE_RANGE = 0.72
#: A polynomial that was fitted to j steps is trusted for this many times j.
EXTRAPOLATION = 5


class StepSize:
    def __init__(self, fixed: int | None, eps: float, method_range: float, dear: bool) -> None:
        self.fixed, self.dear = fixed, dear
        #: The condition number beyond which steps are thrown away, and the one to aim for.
        self.limit = eps**-USABLE_RANGE
        self.goal = min(self.limit, eps**-method_range) / 10
        self.reach = 1  # the s that is expected to meet the goal
        self.ceiling = math.inf  # set by a panel that had to be cut short
        self.cycles = 0
        self.reported = fixed or 1

    def choose(self, room: int, steps_needed: float, steps_taken: int, fitted: bool) -> int:
        """The next s. ``fitted`` says whether the polynomial is ready for the fixed s."""
        if self.fixed:
            return int(min(self.fixed if fitted else self.reach, self.ceiling, room))
        s = min(self.reach, self.ceiling) // 1
        if self.dear:  # convergence may speed up at any time, so close in on the end by halves
            s = min(s, max(int(min(steps_needed, steps_taken)) // 2, 1))
        elif steps_needed < room / 2:
            return int(min(s, 1.25 * steps_needed + 2, room))
        return math.ceil(room / math.ceil(room / s))  # equal panels

    def observe(self, tried: int, accepted: int, condition: float) -> None:
        """Extrapolate from a panel: the condition number grows exponentially with s."""
        if not self.fixed:
            self.reported = max(self.reported, accepted)
        safe = accepted * math.log(self.goal) / math.log(max(condition, 2))
        self.reach = max(self.reach, int(min(safe, EXTRAPOLATION * accepted)))
        if accepted < tried:
            self.ceiling = max(min(accepted, int(safe)), tried // 3, 1)

    def cycle_done(self) -> None:
        """A longer panel is worth a try after the first cycle, which brings better shifts."""
        self.cycles += 1
        if self.cycles == 1:
            self.ceiling = math.inf
        elif not self.fixed:
            self.ceiling += 0.5

    def distrust(self) -> None:
        """The true residual belied a cycle's estimate: keep the basis better conditioned."""
        self.limit = max(self.limit**0.5, 10)
        self.goal = min(self.goal, self.limit / 2)
