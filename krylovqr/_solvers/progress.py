"""The bar that ``progress=True`` shows."""

import math
from typing import Any

import numpy as np


class ProgressBar:
    """It appears when it is first given something to show, and leaves no trace when closed."""

    def __init__(self, is_wanted: bool) -> None:
        self.is_wanted = is_wanted
        self.bar: Any = None

    def show(self, share: float, remark: str = "") -> None:
        if not self.is_wanted:
            return
        if self.bar is None:
            from tqdm.auto import tqdm

            layout = "{percentage:3.0f}%|{bar}| {elapsed}{postfix}"
            self.bar = tqdm(total=100, bar_format=layout, leave=False, miniters=0)
        self.bar.set_postfix_str(remark, refresh=False)
        self.bar.update(math.floor(100 * share) - self.bar.n)

    def show_norms(
        self, step: int, first: np.ndarray, norms: np.ndarray, goals: np.ndarray
    ) -> None:
        """The orders of magnitude that the slowest of these has gained on its way to its goal."""
        if not self.is_wanted:
            return
        slow = first > goals
        gained = np.log(first / norms)[slow] / np.log(first / goals)[slow]
        share = np.nan_to_num(gained).clip(0, 1).min(initial=1)
        self.show(share, f"step {step}, residual {norms[slow].max(initial=0):.1e}")

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()
            self.bar = None

    def __enter__(self) -> None:
        pass

    def __exit__(self, *exception: object) -> None:
        self.close()
