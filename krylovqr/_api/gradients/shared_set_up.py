"""The solves behind one call and its derivatives, on the arrays of NumPy or CuPy."""

import copy
import math
import threading
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from ..._automatic.inverse import Inverse
from ..solutions import Record, solution


class SharedSetUp:
    """It is built from A's parts at the first solve, and again only if they change.

    The parts are none if A is a constant, A itself if it is dense, or its values, rows and columns.
    They change under ``vmap``, and when a compiled function is called again. Nothing is recycled,
    since both libraries take a solve for a function of its arguments alone.
    """

    def __init__(self, build: Callable[..., Inverse], record: Record | None = None) -> None:
        self._build, self._record = build, record
        self._latest: tuple[list[Any], Inverse] | None = None
        self._lock = threading.Lock()  # XLA may run a solve and its derivative side by side

    def inverse(self, parts: Sequence[Any]) -> Inverse:
        latest = self._latest
        if latest and all((old == new).all() for old, new in zip(latest[0], parts, strict=True)):
            return latest[1]
        self._latest = latest = None  # two set-ups may not fit in memory
        copies = [part.copy() for part in parts]
        inverse = self._build(*copies)
        self._latest = copies, inverse
        return inverse

    def solve(
        self, parts: Sequence[Any], B: Any, x0: Any, transposes: bool, is_derivative: bool
    ) -> Any:
        with self._lock:
            inverse = self.inverse(parts)
            if is_derivative:
                return _derivative(inverse, B, transposes)
            return solution(inverse, B, x0, transposes, record=self._record)


def _derivative(inverse: Inverse, G: Any, transposes: bool) -> Any:
    if transposes:
        if inverse.plan is None:  # XLA may run the backward solve first
            inverse.set_up(math.prod(G.shape[1:]))
        inverse = inverse.adjoint
    try:
        return solution(_without_atol(inverse), G, conjugates=transposes)  # Aᵀ = conj(Aᴴ)
    except Exception as error:
        error.add_note("This solve was for a derivative, which stood in the place of B.")
        raise


def _without_atol(inverse: Inverse) -> Inverse:
    """With the same set-up. A derivative has other units than B, in which atol means nothing."""
    if not (options := inverse.options).atol:
        return inverse
    relative = copy.copy(inverse)
    relative.options = replace(options, rtol=options.rtol or None, atol=0.0)
    return relative
