"""Counts the 32-byte sectors of global memory that kernels move, from a trace of their accesses.

A *request* is what the threads of a warp access when they execute one instruction together: here,
for the same time since a barrier. Ideally its distinct bytes would fill whole sectors.
"""

from collections import defaultdict
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from .machine import machine

SECTOR, WARP = 32, 32
LONGEST_TRACE = 1 << 23


@dataclass
class Usage:
    """One kernel's totals, and the configuration of its last launch."""

    requests: int = 0
    moved: int = 0
    ideal: int = 0
    busiest: int = 0  # the most accesses by one thread
    threads: int = 0
    shared_bytes: int = 0


@contextmanager
def sectors(aside=()):
    """Yields each kernel's `Usage`, by name. Accesses to the arrays ``aside`` do not count."""
    usages, trace = defaultdict(Usage), np.empty((LONGEST_TRACE, 6), np.int64)

    def run(kernel, grid, block, shared, arguments):
        length = kernel.run(grid, block, shared, arguments, trace.ctypes.data, len(trace))
        if length > len(trace):
            raise ValueError(f"{kernel.name} makes too many accesses to trace: {length}")
        accesses, usage = trace[:length], usages[kernel.name]
        for array in aside:
            offsets = accesses[:, 4] - array.data.ptr
            accesses = accesses[(offsets < 0) | (offsets >= array.nbytes)]
        usage.threads, usage.shared_bytes = block[0], kernel.static_bytes + shared
        if len(accesses):
            _count(usage, *accesses.T)

    machine.tracer = run
    try:
        yield usages
    finally:
        machine.tracer = None


def _count(usage, block, phase, thread, instruction, address, size):
    usage.busiest = max(usage.busiest, int(np.bincount(block * 1024 + thread).max()))
    site = (phase - phase[0]) * (instruction.max() + 1) + instruction
    warp_site = site * (1024 // WARP) + thread // WARP
    turn = _earlier_equals(site * 1024 + thread)
    request = np.unique(warp_site * (turn.max() + 1) + turn, return_inverse=True)[1]

    order = np.lexsort([address, request])
    request, address, size = request[order], address[order], size[order]
    opens = _changes(request)
    distinct_bytes = np.bincount(request, size * (opens | _changes(address)))
    usage.requests += len(distinct_bytes)
    usage.moved += int((opens | _changes(address // SECTOR)).sum())
    usage.ideal += int(np.ceil(distinct_bytes / SECTOR).sum())


def _changes(values):
    return np.append(True, values[1:] != values[:-1])


def _earlier_equals(keys):
    """How often each key has occurred before."""
    order, places, counts = keys.argsort(kind="stable"), np.arange(len(keys)), np.empty_like(keys)
    counts[order] = places - np.maximum.accumulate(places * _changes(keys[order]))
    return counts
