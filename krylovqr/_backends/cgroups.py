"""The limits that Linux's control groups put on this process: Docker's, Slurm's and systemd's.

A process is in one group of each hierarchy, and is bound by that group and by all above it.
Version 2 has one hierarchy, and version 1 has one for each controller. A machine may mix the two.
"""

import math
import os
import re
from collections.abc import Callable, Hashable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

#: The size of each limit, under a key that is the same in all processes that share the limit.
Limits = dict[Hashable, float]

PROCESS = Path("/proc/self")


@cache
def memory_limits() -> Limits:
    """In bytes. Beyond ``memory.high`` a process is not killed, but slowed to a crawl."""

    def size(group: Path) -> float:
        names = "memory.max", "memory.high", "memory.limit_in_bytes"
        return min((size for name in names for size in _numbers(group / name)), default=math.inf)

    return _limits("memory", size)


@cache
def cpu_limits() -> Limits:
    """In cores: the processor time that a group may take in each period, over the period."""

    def cores(group: Path) -> float:
        names = "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us"
        match [number for name in names for number in _numbers(group / name)]:
            case [quota, period] if period:
                return quota / period
        return math.inf

    return _limits("cpu", cores)


def _limits(controller: str, size_of: Callable[[Path], float]) -> Limits:
    limits: Limits = {}
    with suppress(OSError, ValueError):
        for group in _groups(controller):
            if (size := size_of(group)) < math.inf:
                status = group.stat()  # unlike its path, this is the same in every container
                limits[status.st_dev, status.st_ino] = size
    return limits


def _groups(controller: str) -> Iterator[Path]:
    """The folders of this process's group and of those above it, as far as they are mounted."""
    paths = {}  # by the type of file system
    for line in _lines(PROCESS / "cgroup"):
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            paths["cgroup" if controllers else "cgroup2"] = Path(path)
    for line in _lines(PROCESS / "mountinfo"):
        fields = line.split(" ")
        kind, options = fields[-3], fields[-1].split(",")
        if kind in paths and (kind == "cgroup2" or controller in options):
            root, mount_point = (Path(_unescaped(field)) for field in fields[3:5])
            if paths[kind].is_relative_to(root) and ".." not in paths[kind].parts:
                own = paths[kind].relative_to(root)
                yield from (mount_point / group for group in (own, *own.parents))


def _lines(path: Path) -> list[str]:
    return os.fsdecode(path.read_bytes()).rstrip("\n").split("\n")


def _unescaped(field: str) -> str:
    """In mountinfo, blanks and backslashes are written as octal codes."""
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), field)


def _numbers(path: Path) -> list[int]:
    """The numbers in a file, which may be absent. "max" and -1 mean no limit, and are left out."""
    try:
        return [int(word) for word in path.read_text().split() if word.isdecimal()]
    except OSError:
        return []
