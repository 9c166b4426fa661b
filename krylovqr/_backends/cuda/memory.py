"""Says what to do when the GPU runs out of memory."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")


def explains_gpu_memory(function: Callable[P, T]) -> Callable[P, T]:
    """Add advice to CuPy's ``OutOfMemoryError``, which any operation on its arrays may raise."""

    @functools.wraps(function)
    def explained(*arguments: P.args, **keywords: P.kwargs) -> T:
        try:
            return function(*arguments, **keywords)
        except MemoryError as error:
            if not type(error).__module__.startswith("cupy."):
                raise
            raise MemoryError(
                f"the GPU is out of memory ({error}). Free other device arrays, pass fewer columns "
                "at a time, use float32, or lower GMRES's `restart`"
            ) from error

    return explained
