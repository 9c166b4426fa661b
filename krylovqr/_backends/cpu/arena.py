"""Where the arrays of a public call get their memory. ``kernels/arena.cpp`` says why."""

import functools
import importlib
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")


def in_arena(function: Callable[P, T]) -> Callable[P, T]:
    """NumPy takes the large arrays of this call from the arena, where there is one."""

    @functools.wraps(function)
    def call(*arguments: P.args, **keywords: P.kwargs) -> T:
        return _runner()(functools.partial(function, *arguments, **keywords))

    return call


@functools.cache
def _runner() -> Callable[[Callable[[], Any]], Any]:
    try:
        return importlib.import_module("._kernels_portable", __package__).in_arena
    except ImportError:
        return lambda function: function()
