"""Tall-skinny QR alone: the experiments of Higgins, Szyld, Boman and Yamazaki, arXiv 2309.05868."""

import functools
import math
from typing import Any

import numpy as np
import scipy.linalg

import krylovqr

from .common import DEVICES, TINY, WITH_BASELINE, attributes, placed, require, wait_for

ROWS, COLUMNS = ([1000], [50]) if TINY else ([10**5, 10**6, 10**7], [10, 50, 100])
MOST_ENTRIES = 10**8  # 800 MB


def factor(V: Any, orth: str) -> tuple[Any, Any]:
    if orth == "scipy":
        return scipy.linalg.qr(V, mode="economic", check_finite=False)
    return krylovqr.qr(V, orth)


@functools.cache  # asv repeats the set-up before each sample
def random_panel(rows: int, columns: int, device: str) -> Any:
    return placed(np.random.default_rng(0).uniform(-1, 1, (rows, columns)), device)


class Speed:
    params = (ROWS, COLUMNS, WITH_BASELINE, DEVICES)
    param_names = ("rows", "columns", "orth", "device")
    # Up to seven samples in a second, and only one of a call that takes longer.
    rounds, number, min_run_count, repeat = 1, 1, 1, (1, 7, 1.0)
    warmup_time, timeout = 0, 180

    def setup(self, rows: int, columns: int, orth: str, device: str) -> None:
        require(device, orth)
        if rows * columns > MOST_ENTRIES:
            raise NotImplementedError("too large for a laptop")
        self.V = random_panel(rows, columns, device)

    def time_qr(self, rows: int, columns: int, orth: str, device: str) -> None:
        factor(self.V, orth)
        wait_for(device)


class Stability:
    """Errors against the condition number. A method that refuses the panel leaves a gap."""

    params = (list(range(0, 17, 16 if TINY else 2)), WITH_BASELINE, DEVICES)
    param_names = ("log10_condition", "orth", "device")

    def setup(self, exponent: int, orth: str, device: str) -> None:
        require(device, orth)
        self.V = krylovqr.gallery.panel(20_000, 20, 10.0**exponent)
        try:
            factors = factor(placed(self.V, device), orth)
        except krylovqr.OrthogonalizationError:
            self.Q = self.R = None
        else:
            self.Q, self.R = (F.get() if device == "cuda" else F for F in factors)

    @attributes(unit="‖I − QᴴQ‖₂")
    def track_orthogonality_error(self, exponent: int, orth: str, device: str) -> float:
        if self.Q is None:
            return math.nan
        return float(np.linalg.norm(np.eye(len(self.R)) - self.Q.T @ self.Q, 2))

    @attributes(unit="‖V − QR‖ / ‖V‖")
    def track_factorization_error(self, exponent: int, orth: str, device: str) -> float:
        if self.Q is None:
            return math.nan
        return float(np.linalg.norm(self.V - self.Q @ self.R) / np.linalg.norm(self.V))
