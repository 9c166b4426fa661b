"""Runs kernels on other threads, so that the caller, who only waits, hears Ctrl-C at once."""

import threading
from collections.abc import Callable
from contextlib import suppress
from queue import Empty, SimpleQueue

#: Does a piece of work, and returns any that can now start.
Task = Callable[[], list["Task"] | None]

#: Seconds. On Windows a signal does not end a wait.
_LONGEST_WAIT = 0.1


def run_here(first: Task) -> None:
    """Run ``first``, and all the tasks that follow from it."""
    waiting = [first]
    while waiting:
        waiting += reversed(waiting.pop()() or [])


def run_on_threads(first: Task, threads: int) -> None:
    """As `run_here`. An exception is raised at once, while other tasks may still be running."""
    waiting: SimpleQueue[Task | None] = SimpleQueue()
    outcomes: SimpleQueue[int | Exception] = SimpleQueue()  # how many follow, or what went wrong

    def attempt(task: Task) -> None:
        try:
            following = task() or []
        except Exception as error:
            return outcomes.put(error)
        outcomes.put(len(following))
        for other in following:
            waiting.put(other)

    def work() -> None:
        for task in iter(waiting.get, None):
            attempt(task)

    try:
        for started in range(threads):
            try:
                threading.Thread(target=work).start()
            except RuntimeError:  # the process may have no more threads
                if not started:
                    return run_here(first)
                break
        waiting.put(first)
        unfinished = 1
        while unfinished:
            with suppress(Empty):
                outcome = outcomes.get(timeout=_LONGEST_WAIT)
                if isinstance(outcome, Exception):
                    raise outcome
                unfinished += outcome - 1
    finally:
        for _ in range(threads):
            waiting.put(None)
