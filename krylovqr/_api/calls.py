"""What all public calls have in common."""

import functools
import inspect
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

from .._backends import explains_gpu_memory
from .._mpi import reductions_for
from .._space.reductions import Reductions
from .operators import Ours

P = ParamSpec("P")
T = TypeVar("T")


def public(function: Callable[P, T]) -> Callable[P, T]:
    """For a call that begins by checking its arguments on all ranks together.

    A keyword that it does not know is refused before it begins, and the other ranks must hear.
    """

    @functools.wraps(function)
    def call(*arguments: P.args, **keywords: P.kwargs) -> T:
        try:
            return function(*arguments, **keywords)
        except TypeError as error:
            if error.__traceback__ and error.__traceback__.tb_next:
                raise
            A = arguments[0] if arguments else keywords.get("A")
            with reductions_of(A, keywords.get("comm")).together():
                raise

    return explains_gpu_memory(call)


def reductions_of(A: Any, comm: Any = None) -> Reductions:
    """For a call on a user's A, which may bring its own communicator."""
    return reductions_for(getattr(A, "comm", comm) if isinstance(A, Ours) else comm)


def warn(message: str, category: type[Warning]) -> None:
    """At the user's line, however deep in the package this is called."""
    package, frame, level = Path(__file__).parents[1], inspect.currentframe(), 1
    while frame is not None and package in Path(frame.f_code.co_filename).parents:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
