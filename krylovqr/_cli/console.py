"""Standard output and error, which may be closed pipes, or belong to a rank that stays silent."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout, suppress
from typing import Any, TextIO


@contextmanager
def attached(silent: bool) -> Iterator[None]:
    """Set the streams up for one command. Warnings become single lines."""
    with ExitStack() as stack:
        nowhere = stack.enter_context(open(os.devnull, "w", encoding="utf-8"))
        for stream, redirect in (sys.stdout, redirect_stdout), (sys.stderr, redirect_stderr):
            stack.enter_context(redirect(_Tolerant(nowhere if silent or not stream else stream)))
        stack.enter_context(warnings.catch_warnings())
        warnings.showwarning = lambda message, *_, **__: complain(f"warning: {message}")
        yield


def say(*lines: str) -> None:
    for line in lines:
        print(printable(line))


def complain(text: str) -> None:
    with suppress(OSError):  # there is nowhere left to report it
        print(f"krylovqr: {printable(text)}", file=sys.stderr)


def printable(text: str) -> str:
    """One line with control characters spelled out, so that a file's name or content stays text."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


class _Tolerant:
    """An unbuffered stream that outlives its reader: ``| head`` must not cost the solution."""

    def __init__(self, stream: TextIO) -> None:
        self.stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)

    def write(self, text: str) -> int:
        encoding = self.stream.encoding or "utf-8"
        try:
            self.stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
            self.stream.flush()
        except OSError as error:
            with open(os.devnull, "w") as nowhere:  # or Python fails again when it exits
                os.dup2(nowhere.fileno(), self.stream.fileno())
            if not isinstance(error, BrokenPipeError):
                raise
        return len(text)

    def flush(self) -> None:
        self.stream.flush()
