"""Counts steps, keeps the history, and tells the user how a solve is going."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._backends import Tall
from .._backends.threads import users_blas
from .forecast import Forecast
from .progress import ProgressBar
from .result import State
from .system import System


class Monitor:
    stop_signals: tuple[type[Exception], ...] = (StopIteration,)

    def __init__(self, system: System, callback: Any = None, progress: bool = False) -> None:
        self.system, self.callback, self.reductions = system, callback, system.space.reductions
        self.bar = ProgressBar(progress and self.reductions.rank == 0)
        self.iterations = 0
        self.watch(None)

    def watch(self, should_interrupt: Callable[[Forecast], bool] | None) -> None:
        """From here on, end the method's run as soon as this says so."""
        self.should_interrupt, self.is_interrupted = should_interrupt, False
        self.forecast: Forecast | None = None

    def start(self, norms: np.ndarray) -> None:
        self.latest = norms.copy()
        self.rows = [self.latest[None]]

    @property
    def steps_left(self) -> int:
        is_over = self.is_interrupted or self.reductions.stop_requested
        return 0 if is_over else self.system.maxiter - self.iterations

    @property
    def sees_each_step(self) -> bool:
        return self.callback is not None or self.bar.is_wanted

    def steps(self, columns: np.ndarray, estimates: np.ndarray) -> None:
        """Record a row of residual norms for each step, for the columns that took them."""
        rows = self.latest[None].repeat(len(estimates), axis=0)
        rows[:, columns] = estimates
        self.rows.append(rows)
        if self.should_interrupt and len(rows):
            if self.forecast is None:
                self.forecast = Forecast(self.system)
                self.forecast.note(self.latest[None, :-1])
            self.forecast.note(rows[:, :-1])
            self.is_interrupted |= self.should_interrupt(self.forecast)
        self.latest = rows[-1]
        self.iterations += len(rows)

    def panel_done(self, solution: Callable[[], Tall] | None = None) -> None:
        """A short recurrence offers its current ``solution``, which costs a pass to form."""
        if self.callback is not None:
            self.call(State(self.iterations, self.latest[:-1].copy()))
        if self.bar.is_wanted:
            self._show()

    def cycle_done(self, solution: Callable[[], Tall]) -> None:
        """GMRES offers its ``solution`` here."""

    def call(self, argument: Any) -> None:
        try:
            with users_blas:
                self.callback(argument)
        except self.stop_signals:
            self.reductions.request_stop()
        except Exception as error:
            self.reductions.fail(error)

    def history(self) -> np.ndarray:
        return np.concatenate(self.rows)[:, :-1]

    def close(self) -> None:
        self.bar.close()

    def _show(self) -> None:
        system, start, latest = self.system, self.rows[0][0, :-1], self.latest[:-1]
        goals = np.maximum(system.targets, system.eps * start)
        self.bar.show_norms(self.iterations, *(v / system.b_norms for v in (start, latest, goals)))
