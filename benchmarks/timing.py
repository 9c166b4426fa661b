"""What the timing scripts share. Import it before NumPy, which reads the environment once."""

import math
import os
import time
from collections.abc import Callable, Iterable

# These pin OpenBLAS to generic kernels, and so would slow the baselines.
os.environ.pop("OPENBLAS_CORETYPE", None)
os.environ.pop("OPENBLAS_L2_SIZE", None)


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
    """The most that a call's arrays hold at one time."""
    import tracemalloc

    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def header(*titles: str) -> None:
    """Begin a Markdown table."""
    print()
    row(*titles)
    print("|" + "---|" * len(titles))


def row(*cells: object) -> None:
    texts: Iterable[str] = (
        f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in cells
    )
    print(f"| {' | '.join(texts)} |", flush=True)
