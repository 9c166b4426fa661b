"""Shares the cores between the kernels and BLAS.

OpenBLAS's idle threads spin, and take cores from the kernels. So BLAS is held to one thread while
any call of ours is at work, and gets the user's setting back around the user's own code.
"""

import functools
import os
import threading
from typing import Any

from threadpoolctl import ThreadpoolController

from .cgroups import cpu_limits


@functools.cache
def blas_libraries() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


def set_threads(library: Any, count: int) -> None:
    """From any thread. threadpoolctl 3.8 obeys only the first that set a limit, until released."""
    release = getattr(library, "clear_controlling_thread", lambda force: None)
    release(force=True)
    library.set_num_threads(count)
    release(force=True)


class _Blas:
    """Knows the threads that want BLAS serial. A change that Ctrl-C cuts short can be repeated."""

    def __init__(self) -> None:
        self.holders: set[int] = set()
        self.settings: list[int] | None = None  # the user's, until they are back in force
        self.is_serial = False
        self.lock = threading.Lock()

    def hold(self, wanted: bool) -> None:
        with self.lock:
            (self.holders.add if wanted else self.holders.discard)(threading.get_ident())
            self._settle()

    def after_fork(self) -> None:
        """Only the forking thread lives on in a child."""
        self.lock = threading.Lock()
        self.holders &= {threading.get_ident()}
        self._settle()

    def _settle(self) -> None:
        if self.holders and not self.is_serial:
            if self.settings is None:
                self.settings = [library.get_num_threads() for library in blas_libraries()]
            self._set([1] * len(self.settings))
            self.is_serial = True
        elif not self.holders and self.settings is not None:
            self.is_serial = False
            self._set(self.settings)
            self.settings = None

    def _set(self, counts: list[int]) -> None:
        for library, count in zip(blas_libraries(), counts, strict=True):
            set_threads(library, count)


class _OpenScopes(threading.local):
    """Whether each block that this thread is in wants BLAS serial. The innermost decides."""

    def __init__(self) -> None:
        self.wishes = [False]

    def leave(self, depth: int) -> None:
        """Leave all but the outermost ``depth``."""
        del self.wishes[depth:]
        _blas.hold(self.wishes[-1])


class _Scope:
    """A re-entrant ``with`` block in which this thread does, or does not, hold BLAS serial."""

    def __init__(self, serial: bool) -> None:
        self.serial = serial

    def __enter__(self) -> None:
        open_scopes.wishes.append(self.serial)
        _blas.hold(self.serial)

    def __exit__(self, *exception: object) -> None:
        open_scopes.leave(len(open_scopes.wishes) - 1)


_blas, open_scopes = _Blas(), _OpenScopes()
serial_blas = _Scope(serial=True)
users_blas = _Scope(serial=False)

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_blas.after_fork)


def requested_threads() -> int | None:
    """The first entry of ``OMP_NUM_THREADS``, if it is a positive number."""
    first = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return int(first) if first.isdecimal() and int(first) > 0 else None


def allowed_cores() -> set[int]:
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


def usable_cores() -> int:
    """A quota is rounded down: threads that overrun it are all stopped until its next period."""
    return max(int(min([len(allowed_cores()), *cpu_limits().values()])), 1)
