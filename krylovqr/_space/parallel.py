"""Lends the kernels' threads to Python code that spends its time in LAPACK, BLAS or NumPy."""

import contextvars
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from .._backends import host_backend
from .._backends.cpu import CpuBackend

Item = TypeVar("Item")
Value = TypeVar("Value")


@functools.cache
def host_kernels() -> Any:
    """None if they were not built."""
    backend = host_backend()
    return backend.kernels if isinstance(backend, CpuBackend) else None


def thread_count() -> int:
    return host_kernels().threads() if host_kernels() else 1


def shares(items: np.ndarray) -> list[np.ndarray]:
    """One run of them for each thread, and none empty."""
    parts = min(thread_count(), len(items))
    return [items[len(items) * i // parts : len(items) * (i + 1) // parts] for i in range(parts)]


def in_threads(task: Callable[[Item], Value], items: Sequence[Item]) -> list[Value]:
    """``[task(item) for item in items]``, of which each thread takes one run.

    The task must not call a kernel that uses the threads itself.
    """
    parts = min(thread_count(), len(items))
    if parts < 2:
        return [task(item) for item in items]
    values: list[Any] = [None] * len(items)
    context = contextvars.copy_context()  # which holds `np.errstate`

    def run(part: int) -> None:
        for i in range(len(items) * part // parts, len(items) * (part + 1) // parts):
            values[i] = context.copy().run(task, items[i])

    host_kernels().run(parts, run)
    return values
