"""How the benchmarks measure time and memory."""

import ctypes
import importlib.metadata
import math
import multiprocessing
import platform
import re
import time
from collections.abc import Callable, Iterator, Mapping
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .tables import Cell, Unavailable

T = TypeVar("T")
RTOL = 1e-8
TIME_LIMIT = 120  # seconds, for one process


class NoTime(Exception):
    """The message is a word or two, for the table."""


class Options(NamedTuple):
    only: list[str]
    once: bool

    def chosen(self, cases: Mapping[str, T]) -> Iterator[tuple[str, T]]:
        if unknown := [name for name in self.only if name not in cases]:
            raise Unavailable(f"{unknown[0]!r} is not one of {', '.join(map(repr, cases))}")
        return ((name, cases[name]) for name in self.only or cases)


def cores() -> int:
    """As many as krylovqr uses. The peers get the same."""
    from krylovqr._backends.threads import requested_threads, usable_cores

    return requested_threads() or usable_cores()


def machine() -> dict[str, Cell]:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text() if info.exists() else "")
    versions = {name: importlib.metadata.version(name) for name in ("numpy", "scipy")}
    return {"processor": model[1] if model else platform.machine(), "cores": cores(), **versions}


def require_solved(A: Any, X: np.ndarray, B: np.ndarray, rtol: float = RTOL) -> None:
    """No figure counts unless every column's true residual passes."""
    worst = np.max(np.linalg.norm(B - A @ X, axis=0) / np.linalg.norm(B, axis=0))
    if not worst <= 1.01 * rtol:
        raise NoTime(f"residual {worst:.0e}")


def fastest(*calls: Callable[[], object], rounds: int = 3, pause: float = 0.0) -> list[float]:
    """The best time of each call. They take turns, so that all meet the same load.

    A ``pause`` before each lets the threads of the previous one stop spinning.
    """
    best = [math.inf] * len(calls)
    for _ in range(rounds):
        for i, call in enumerate(calls):
            time.sleep(pause)
            start = time.perf_counter()
            call()
            best[i] = min(best[i], time.perf_counter() - start)
    return best


def peak_bytes(call: Callable[[], object]) -> int:
    """The most that a call adds to the resident memory, in C++ as in Python."""
    status = Path("/proc/self/status")
    if not status.exists():
        raise Unavailable("memory is measured on Linux only")

    def resident(field: str) -> int:
        return 1024 * int(status.read_text().partition(f"{field}:")[2].split()[0])

    ctypes.CDLL(None).malloc_trim(0)  # or the call would reuse freed pages, unseen
    status.with_name("clear_refs").write_text("5")  # resets the peak
    before = resident("VmRSS")
    call()
    return resident("VmHWM") - before


def matrix_bytes(A: Any) -> int:
    return A.data.nbytes + A.indices.nbytes + A.indptr.nbytes


def in_fresh_process(function: Callable[..., T], *arguments: Any) -> T:
    """There it finds no memory that is already mapped, and no other solver's threads."""
    can_fork = "forkserver" in multiprocessing.get_all_start_methods()
    context = multiprocessing.get_context("forkserver" if can_fork else "spawn")
    context.set_forkserver_preload(["krylovqr", "pyamg"])  # imports take longer than most solves
    ours, theirs = context.Pipe(duplex=False)
    child = context.Process(target=_answer, args=(theirs, function, arguments))
    child.start()
    theirs.close()
    try:
        if not ours.poll(TIME_LIMIT):
            raise NoTime("timed out")
        answer = ours.recv()
    except EOFError:
        raise NoTime("failed") from None
    finally:
        child.kill()
        child.join()
    if isinstance(answer, NoTime | Unavailable):
        raise answer
    return answer


def _answer(pipe: Connection, function: Callable[..., object], arguments: tuple) -> None:
    try:
        pipe.send(function(*arguments))
    except (NoTime, Unavailable) as reason:
        pipe.send(reason)
