"""Refuse sizes that cannot fit in memory, before anything is allocated."""

from .._backends.memory import memory_size

BYTES_PER_ENTRY = 32  # two indices and a value, as read and again as stored
BYTES_PER_DIMENSION = 16  # a pointer, and one vector for the matrix to act on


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
