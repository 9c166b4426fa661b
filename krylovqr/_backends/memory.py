"""How much of the host's memory this process may use, and what to say when any memory runs out."""

import ctypes
import functools
import inspect
import math
import mmap
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar

from . import cgroups

P = ParamSpec("P")
T = TypeVar("T")

#: What saves memory, by the parameter that a call must have for the advice to apply.
ADVICE = {
    "restart": "lower `restart`",
    "B": "solve for fewer columns at a time",
    "k": "lower `k`",
}
GPU_IS_FULL = "the GPU is out of memory"

_share = ContextVar("share", default=math.inf)


def memory_size() -> int:
    """The bytes that this process may use. Only ``ulimit`` counts what it has taken already."""
    return int(min(*shared_limits().values(), _share.get(), _address_space_left()))


def shared_limits() -> cgroups.Limits:
    """The limits, in bytes, that other processes may be under as well."""
    return {"machine": _physical_memory(), **cgroups.memory_limits()}


@contextmanager
def memory_share(size: float) -> Iterator[None]:
    """Within this block, so many bytes are this process's part of the shared limits."""
    token = _share.set(size)
    try:
        yield
    finally:
        _share.reset(token)


@functools.cache
def _physical_memory() -> int:
    """A terabyte where it is not known."""
    with suppress(AttributeError, OSError, ValueError):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    if sys.platform == "win32":
        kilobytes = ctypes.c_ulonglong()
        if ctypes.windll.kernel32.GetPhysicallyInstalledSystemMemory(ctypes.byref(kilobytes)):
            return kilobytes.value * 1024
    return 2**40


def _address_space_left() -> float:
    """Under ``ulimit -v`` and ``-d``, of which the libraries alone take hundreds of megabytes."""
    left = math.inf
    if sys.platform == "linux":
        import resource

        for kind, field in (resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5):
            limit, used = resource.getrlimit(kind)[0], 0
            if limit != resource.RLIM_INFINITY:
                with suppress(OSError):
                    used = int((cgroups.PROCESS / "statm").read_text().split()[field])
                left = min(left, max(limit - used * mmap.PAGESIZE, 0))
    return left


def explains_memory(call: Callable[P, T]) -> Callable[P, T]:
    """For a public call: a ``MemoryError`` gives its reason, and advice that suits this call.

    Code below gives only the reason. Where such calls nest, the outermost gives the advice.
    """

    @functools.wraps(call)
    def explained(*arguments: P.args, **keywords: P.kwargs) -> T:
        try:
            return call(*arguments, **keywords)
        except MemoryError as error:
            library = type(error).__module__.partition(".")[0]
            if library not in ("builtins", "numpy", "cupy"):  # the user may catch it by its class
                raise
            raise _explained(error, call, on_gpu=library == "cupy") from error

    return explained


def _explained(error: MemoryError, call: Callable[..., Any], on_gpu: bool) -> MemoryError:
    reason = getattr(error, "reason", str(error))
    if on_gpu:
        reason = f"{GPU_IS_FULL} ({reason})"
    elif reason in ("", "std::bad_alloc"):
        reason = f"an allocation failed, in a process that may use {memory_size() / 1e9:.3g} GB"
    parameters = dict(inspect.signature(call).parameters)
    if "B" in parameters and parameters["B"].default is None:  # amg's is no right-hand side
        del parameters["B"]
    remedies = ["free other device arrays"] if reason.startswith(GPU_IS_FULL) else []
    advice = ", or ".join(remedies + [text for name, text in ADVICE.items() if name in parameters])
    explained = MemoryError(f"{reason.rstrip('.')}: {advice}" if advice else reason)
    vars(explained).update(vars(error), reason=reason)  # with its notes
    return explained
