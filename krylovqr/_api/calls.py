"""What all public calls have in common."""

import functools
import inspect
import sys
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import numpy as np

from .._backends import explains_memory
from .._backends.cpu.arena import in_arena
from .._backends.threads import open_scopes
from .._mpi import reductions_for
from .._space.reductions import Reductions
from .operators import Ours

P = ParamSpec("P")
T = TypeVar("T")


class Collective(ABC):
    """A public object that may span ranks. Users hold it, so its methods are private."""

    @abstractmethod
    def _communicator(self) -> Any:
        """None on one process, and until the object is built."""


def public(function: Callable[P, T]) -> Callable[P, T]:
    """For a function or method that users call, on all ranks together if it has a communicator.

    Whatever is raised on one rank is raised on all, even Python's refusal of a keyword.
    """

    @functools.wraps(function)
    def call(*arguments: P.args, **keywords: P.kwargs) -> T:
        with reductions_for(_communicator(arguments, keywords)).together():
            return function(*arguments, **keywords)

    return interruptible(explains_memory(in_arena(call)))


def interruptible(function: Callable[P, T]) -> Callable[P, T]:
    """Ctrl-C can land in ``__enter__`` or ``__exit__``, and leave a block's settings in force."""

    @functools.wraps(function)
    def call(*arguments: P.args, **keywords: P.kwargs) -> T:
        depth, errors = len(open_scopes.wishes), np.geterr()
        try:
            return function(*arguments, **keywords)
        except BaseException:
            open_scopes.leave(depth)
            np.seterr(**errors)
            raise

    return call


def _communicator(arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
    """That of a DistributedMatrix or a Solver among them, or else one that is passed itself."""
    mpi, comm = sys.modules.get("mpi4py.MPI"), keywords.get("comm")
    if mpi is None:
        return comm
    for value in *arguments, *keywords.values():
        if isinstance(value, Collective) and value._communicator() is not None:
            return value._communicator()
    return next((value for value in arguments if isinstance(value, mpi.Comm)), comm)


def reductions_of(A: Any, comm: Any = None) -> Reductions:
    """For a call on a user's A, which may bring its own communicator."""
    return reductions_for(getattr(A, "comm", comm) if isinstance(A, Ours) else comm)


def warn(message: str, category: type[Warning]) -> None:
    """At the user's line, however deep in the package this is called."""
    package, frame, level = Path(__file__).parents[1], inspect.currentframe(), 1
    while frame is not None and package in Path(frame.f_code.co_filename).parents:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
