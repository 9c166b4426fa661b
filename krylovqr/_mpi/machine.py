"""Shares one machine's cores and memory among the ranks on it."""

import functools
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from fractions import Fraction
from typing import Any

from mpi4py import MPI

from .._backends import host_backend
from .._backends.cgroups import Limits, cpu_limits
from .._backends.cpu import CpuBackend
from .._backends.memory import memory_share, shared_limits
from .._backends.threads import allowed_cores, blas_libraries, requested_threads, set_threads


class Machine:
    """This rank's place among the ranks of a communicator that share its memory."""

    def __init__(self, comm: MPI.Intracomm) -> None:
        local: Any = comm.Split_type(MPI.COMM_TYPE_SHARED)
        self.rank, self.size = local.rank, local.size
        own = allowed_cores(), cpu_limits(), shared_limits()
        allowed, quotas, memories = zip(*local.allgather(own), strict=True)
        local.Free()
        cores = min(fair_share(allowed, self.rank), share_of_limits(quotas, self.rank))
        self.cores, self.memory = max(int(cores), 1), share_of_limits(memories, self.rank)

    @contextmanager
    def shared(self) -> Iterator[None]:
        """Keep to this rank's memory; and to its cores, unless OMP_NUM_THREADS is set."""
        greedy = [] if requested_threads() else _thread_pools()
        counts = [(pool, pool.get_num_threads()) for pool in greedy]
        counts = [(pool, count) for pool, count in counts if count > self.cores]
        try:
            for pool, _ in counts:
                set_threads(pool, self.cores)
            with memory_share(self.memory):
                yield
        finally:
            for pool, count in counts:
                set_threads(pool, count)


def fair_share(allowed: Sequence[set[int]], rank: int) -> int:
    """A rank's number of threads, if each core is split evenly among the ranks allowed on it."""
    claims = Counter(core for cores in allowed for core in cores)
    return max(1, int(sum(Fraction(1, claims[core]) for core in allowed[rank])))


def share_of_limits(limits: Sequence[Limits], rank: int) -> float:
    """What a rank may use, if each limit is split evenly among the ranks that are under it."""
    claims = Counter(key for own in limits for key in own)
    return min((size / claims[key] for key, size in limits[rank].items()), default=math.inf)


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
