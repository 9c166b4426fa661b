"""How each kernel's work is cut up: plain arithmetic on sizes, remembered between launches."""

import functools
from typing import NamedTuple

from .kernels import THREADS, WIDE_THREADS, WINDOW, Device

WARP = 32
SECTOR_BYTES = 32  # the unit in which a device moves memory
LONGEST_SUM = 4096  # terms that one thread adds in working precision
WIDEST_SWEEP = 64  # columns; wider ones would leave many of a block's threads idle
SKETCH_TILE_BYTES, GATHERED_BYTES = 20 << 10, 16 << 10  # four blocks with both fit a multiprocessor
#: A block reads at least so many rows for each row of the result that it writes.
ROWS_PER_RESULT = 16


def pieces(total: int, size: int) -> int:
    return -(-total // size)


def balanced(total: int, most: int) -> int:
    """The size of the fewest equal pieces of at most ``most``."""
    return pieces(total, pieces(total, most))


def log2(limit: int) -> int:
    """Rounded down, and at least 0."""
    return max(limit.bit_length() - 1, 0)


class Sweeps(NamedTuple):
    """As in sparse.cuh."""

    k: int
    width: int
    height: int

    @classmethod
    def over(cls, k: int, row_length: int = 1, b: int = 1) -> "Sweeps":
        """A sweep over rows of this many entries fills one window at most. It takes whole groups
        of b, and no more than leave a thread for each entry of their b×b matrices."""
        width = b * balanced(k // b, min(WIDEST_SWEEP // b, THREADS // b**2))
        return cls(k, width, max(min(THREADS, WINDOW // max(row_length, 1)) // width, 1))

    @property
    def tiles(self) -> int:
        return pieces(self.k, self.width)


class SketchTiling(NamedTuple):
    """The parameters of sketch.cu, and its launch."""

    span: int
    shift: int
    run: int
    gathered: bool
    blocks: int
    shared_bytes: int


@functools.lru_cache(256)
def sketch_tiling(blocks: int, n: int, k: int, rows: int, itemsize: int) -> SketchTiling:
    run = balanced(k, 2 * WIDEST_SWEEP)
    span = balanced(blocks, max(WIDEST_SWEEP // run, 1))
    pitch, tiles = span * run | 1, pieces(k, run) * pieces(blocks, span)
    shift = log2(min(SKETCH_TILE_BYTES // (pitch * itemsize), 2 * n))
    copy_bytes = rows * blocks * k * itemsize
    gathered = tiles == 1 and copy_bytes <= GATHERED_BYTES
    shares = pieces(n, max(1 << shift, gathered * ROWS_PER_RESULT * rows))
    shared_bytes = (pitch << shift) * itemsize + gathered * copy_bytes
    return SketchTiling(span, shift, run, gathered, tiles * shares, shared_bytes)


class FusedTiling(NamedTuple):
    """The parameters of solve_gram.cu, and its launch."""

    bundle: int
    shift: int
    slices: int
    shared_bytes: int
    shares: int  # of the rows, if a Gram matrix is wanted
    resident: int  # the same if not: enough to fill the device


@functools.lru_cache(256)
def fused_tiling(
    device: Device, n: int, groups: int, b: int, m: int, factors: int, itemsize: int
) -> FusedTiling | None:
    """The widest bundle whose triangles leave room for a tile; None if that wastes sectors."""
    quads = pieces(m, 4)
    patches, triangles = quads * (quads + 1) // 2, factors * 8 * quads * (quads + 1)
    for bundle in groups, *(1 << shift for shift in range(log2(groups), -1, -1)):
        if bundle < groups and bundle * b * itemsize < SECTOR_BYTES:
            break
        room = device.shared_bytes // itemsize - bundle * triangles
        lines = min(room // (4 * quads) - 1, WIDE_THREADS)
        if bundle * patches > WIDE_THREADS or lines < max(WARP, bundle) or room < 4 * WIDE_THREADS:
            continue
        shift = log2(min(lines // bundle, 2 * n))
        slices = min(WIDE_THREADS // (bundle * patches), WARP, 1 << shift)
        tile = max(4 * quads * (bundle << shift | 1), 4 * WIDE_THREADS)
        resident = pieces(2 * device.multiprocessors, pieces(groups, bundle))
        resident = max(min(resident, n >> shift), 1)
        shares = max(min(resident, n // (ROWS_PER_RESULT * m)), pieces(n, slices * LONGEST_SUM), 1)
        shared_bytes = (bundle * triangles + tile) * itemsize
        return FusedTiling(bundle, shift, slices, shared_bytes, shares, resident)
    return None
