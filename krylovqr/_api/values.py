"""Checks users' options, and raises an error that names the argument."""

import numbers
from collections.abc import Collection
from typing import Any

import numpy as np

from .._space.reductions import Reductions


def checked_integer(value: Any, name: str, least: int, otherwise: str = "") -> int:
    """``otherwise`` names the other values that the argument accepts, for the error."""
    whole = isinstance(value, numbers.Integral) or (isinstance(value, float) and value.is_integer())
    if whole and not isinstance(value, bool) and value >= least:
        return int(value)
    error = ValueError if isinstance(value, numbers.Real | str) else TypeError
    wanted = f"an integer of at least {least}" + (f", or {otherwise}" if otherwise else "")
    raise error(f"{name} must be {wanted}, not {value!r}")


def integer_or_auto(value: Any, name: str, least: int) -> int | None:
    """None stands for ``"auto"``."""
    if isinstance(value, str) and value == "auto":
        return None
    return checked_integer(value, name, least, "'auto'")


def checked_tolerance(value: Any, name: str) -> float:
    if getattr(value, "shape", None) == ():
        value = value.item()
    if not isinstance(value, numbers.Real) or not float(value) >= 0:
        raise ValueError(f"{name} must be a real, non-negative number, not {value!r}")
    return float(value)


def checked_flag(value: Any, name: str) -> bool:
    if not isinstance(value, numbers.Integral | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def checked_choice(value: Any, name: str, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value


def checked_callback(value: Any) -> Any:
    if value is not None and not callable(value):
        raise TypeError(f"callback must be callable or None, not {value!r}")
    return value


def checked_seed(rng: Any) -> int:
    """A seed as it is, or one drawn from a generator."""
    if isinstance(rng, numbers.Integral) and int(rng) >= 0:
        return int(rng)
    try:
        return int(np.random.default_rng(rng).integers(2**63))
    except (TypeError, ValueError) as error:
        raise type(error)(f"rng must be a non-negative seed or a Generator, not {rng!r}") from None


def agreed(reductions: Reductions, shared: dict[str, Any], own: Any = None) -> list[Any]:
    """Every rank's ``own``, once it is sure that all have the same ``shared`` values."""
    views, owns = zip(*reductions.gather((shared, own)), strict=True)
    if disputed := [name for name in shared if any(view[name] != shared[name] for view in views)]:
        raise ValueError(f"the ranks disagree on {', '.join(disputed)}")
    return list(owns)
