"""Shares one machine's cores among the ranks on it."""

import functools
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from fractions import Fraction
from typing import Any

from mpi4py import MPI

from .._backends import host_backend
from .._backends.cpu import CpuBackend
from .._backends.threads import blas_libraries, requested_threads, set_threads, usable_cores


class Machine:
    """This rank's place among the ranks of a communicator that share its memory."""

    def __init__(self, comm: MPI.Intracomm) -> None:
        local: Any = comm.Split_type(MPI.COMM_TYPE_SHARED)
        self.rank, self.size = local.rank, local.size
        self.cores = fair_share(local.allgather(_allowed_cores()), self.rank)
        local.Free()

    @contextmanager
    def shared(self) -> Iterator[None]:
        """Hold the kernels and BLAS to this rank's cores, unless OMP_NUM_THREADS has spoken."""
        greedy = [] if requested_threads() else _thread_pools()
        counts = [(pool, pool.get_num_threads()) for pool in greedy]
        counts = [(pool, count) for pool, count in counts if count > self.cores]
        try:
            for pool, _ in counts:
                set_threads(pool, self.cores)
            yield
        finally:
            for pool, count in counts:
                set_threads(pool, count)


def fair_share(allowed: Sequence[set[int]], rank: int) -> int:
    """A rank's number of threads, if each core is split evenly among the ranks allowed on it."""
    claims = Counter(core for cores in allowed for core in cores)
    return max(1, int(sum(Fraction(1, claims[core]) for core in allowed[rank])))


def _allowed_cores() -> set[int]:
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(usable_cores()))


@functools.cache
def _thread_pools() -> list[Any]:
    """Everything that starts threads for us, behind threadpoolctl's interface."""
    pools = blas_libraries()
    backend = host_backend()
    return [*pools, _KernelThreads(backend)] if isinstance(backend, CpuBackend) else pools


class _KernelThreads:
    def __init__(self, backend: CpuBackend) -> None:
        self.backend = backend

    def get_num_threads(self) -> int:
        return self.backend.threads

    def set_num_threads(self, count: int) -> None:
        self.backend.threads = count
