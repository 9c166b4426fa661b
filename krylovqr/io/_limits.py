"""Refuse sizes that cannot fit in memory, before anything is allocated."""

import os
from contextlib import suppress
from functools import cache
from pathlib import Path

BYTES_PER_ENTRY = 32  # two indices and a value, as read and again as stored
BYTES_PER_DIMENSION = 16  # a pointer, and one vector for the matrix to act on

_CONTAINER_LIMITS = ["/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"]


@cache
def memory_size() -> int:
    """Bytes of physical memory, or the container's share; a terabyte where neither is known."""
    sizes = []
    with suppress(AttributeError, OSError, ValueError):
        sizes.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for limit in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            sizes.append(int(Path(limit).read_text()))
    return min(sizes, default=2**40)


def require_memory(size: int, what: str) -> None:
    """Raise a ValueError that names `what` unless `size` bytes fit in memory."""
    if size > (limit := memory_size()):
        raise ValueError(
            f"{what} needs {size // 2**20:,} MiB of memory, and there are {limit // 2**20:,} MiB"
        )


def require_size(shape: tuple[int, ...], entries: int) -> None:
    """Raise a ValueError unless a matrix of this shape and entry count is possible."""
    matrix = f"a {' x '.join(map(str, shape))} matrix"
    if min(shape) < 1:
        raise ValueError(f"{matrix} is empty")
    size = BYTES_PER_ENTRY * entries + BYTES_PER_DIMENSION * sum(shape)
    require_memory(size, f"{matrix} with {entries:,} stored values")
