"""Tells a plateau from an A or M that the method cannot handle, at almost no cost if all is well.

A plateau or a growing residual proves nothing, as a definite system's may grow by √κ. They only
prompt the checks.
"""

from collections import deque
from collections.abc import Iterable

import numpy as np

from ..._backends import Tall
from ..._backends.queue import DeviceSmall, Queue
from ..symmetry import asymmetry
from ..system import System

#: The step of the first check. After a check at step j, the next is at step 3j/2.
FIRST_CHECK = 24
#: A space that b columns share is complete after n/b steps, and overdue at step n/b + OVERDUE.
OVERDUE = 4
#: Residuals have relapsed if they were below this by then, and have since risen by `RELAPSE`.
#: Those of a stiff matrix have not fallen so far, and rise and fall for many more steps.
NEARLY_SOLVED = 1e-3
RELAPSE = 100
#: A plateau: the least residual > PLATEAU · the least at the last check.
PLATEAU = 0.9
#: The steps whose small matrices are kept, to compare their signs.
REMEMBERED_STEPS = 64
#: Divergence: ‖r‖/‖r₀‖ > eps^−DIVERGENCE_RANGE.
DIVERGENCE_RANGE = 0.75
#: An `asymmetry` > eps^ASYMMETRY_RANGE is not rounding error.
ASYMMETRY_RANGE = 0.25
#: s is a null vector if ‖A·s‖ < eps^NULL_RANGE · ‖A·(s with random signs)‖.
NULL_RANGE = 0.6
#: ‖r‖/‖r₀‖ ≤ √κ, so if it exceeds eps^−SHARING_RANGE, then κ > 1/eps.
SHARING_RANGE = 0.5


class BreakdownChecks:
    """Negative definite systems pass."""

    def __init__(self, system: System, queue: Queue, b: int) -> None:
        self.system, self.space, self.queue = system, system.space, queue
        self.recent: deque[tuple[DeviceSmall, ...]] = deque(maxlen=REMEMBERED_STEPS)
        self.overdue = self.space.n_global // b + OVERDUE if b > 1 else FIRST_CHECK
        self.steps, self.next_check = 0, min(FIRST_CHECK, self.overdue)
        self.worst = self.best = self.best_at_check = self.best_on_time = self.peak = 1.0

    @property
    def steps_to_check(self) -> int:
        return self.next_check - self.steps

    @property
    def has_diverged(self) -> bool:
        return self.worst > self.system.eps**-DIVERGENCE_RANGE

    def record(self, forms: Iterable[tuple[DeviceSmall, ...]], slowest: np.ndarray) -> None:
        """Take in some steps, and the slowest column's relative residual after each."""
        self.recent.extend(forms)
        on_time = slowest[: max(self.overdue - self.steps, 0)]
        self.best_on_time = float(on_time.min(initial=self.best_on_time))
        self.steps += len(slowest)
        self.worst, self.best = float(slowest[-1]), min(self.best, float(slowest.min()))
        self.peak = max(self.peak, float(slowest.max()))

    def forget(self) -> None:
        self.recent.clear()

    def is_due(self) -> bool:
        """Whether this is a check, and little has been gained since the last."""
        if self.steps_to_check:
            return False
        stalled = self.best > PLATEAU * self.best_at_check
        self.next_check, self.best_at_check = self.steps * 3 // 2, self.best
        return stalled or self.has_diverged

    def sharing_has_failed(self, is_due: bool) -> bool:
        """Whether rounding has spoilt a shared space, where single columns may yet converge.

        Mixing the columns loses the small ones once κ exceeds 1/eps. Nearly dependent columns
        magnify their noise along a null vector, and the residuals relapse. A plateau is no sign:
        a stiff matrix's may outlast n steps, and single columns would take far longer.
        """
        outgrown = self.peak > self.system.eps**-SHARING_RANGE
        was_near = self.steps >= self.overdue and self.best_on_time < NEARLY_SOLVED
        relapsed = is_due and was_near and self.worst > RELAPSE * self.best
        return self.queue.b > 1 and (outgrown or relapsed)

    def has_both_signs(self, columns: np.ndarray) -> bool:
        """Whether, in these columns' groups, M's form has been negative or A's had both signs."""
        noise, groups = self.system.eps**0.5, columns.reshape(-1, self.queue.b).any(axis=1)
        for which, forms in enumerate(zip(*self.recent, strict=True)):
            stack = np.array([self.queue.get(form)[groups] for form in forms])
            values = np.linalg.eigvalsh(np.nan_to_num(stack, posinf=0, neginf=0))
            values /= np.abs(values).max(axis=2, keepdims=True)
            if (which == 0 or (values > noise).any()) and (values < -noise).any():
                return True
        return False

    def is_finite(self) -> bool:
        return all(np.isfinite(self.queue.get(form)).all() for form in self.recent[-1])

    def disproves(self, S: Tall, V: Tall, scratch: Tall, live: np.ndarray) -> bool:
        """Whether the directions S and the residuals V show that the method cannot go on."""
        operators = filter(None, (self.system.A, self.system.M))
        limit = self.system.eps**ASYMMETRY_RANGE
        return bool(
            self.has_both_signs(live)
            or any((asymmetry(self.space, A, V, S, scratch) > limit).any() for A in operators)
            or (self.has_diverged and self._is_annihilated(S, scratch)[live].any())
        )

    def _is_annihilated(self, S: Tall, image: Tall) -> np.ndarray:
        """Cancellation, unlike a small norm, does not come from the scaling of the unknowns."""
        system = self.system
        system.A.apply(S, image)
        plain = self.space.norms(image)
        system.A.apply(self.space.with_random_signs(S), image)
        return plain < system.eps**NULL_RANGE * self.space.norms(image)
