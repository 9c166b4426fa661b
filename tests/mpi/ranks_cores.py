"""How many threads a rank runs, with and without OMP_NUM_THREADS."""

import os
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from mpi_tools import spread, world
from problems import tridiagonal
from threadpoolctl import threadpool_info, threadpool_limits

import krylovqr
from krylovqr._backends import host_backend
from krylovqr._backends.memory import memory_size
from krylovqr._backends.threads import usable_cores


def threads():
    return host_backend().threads, max(pool["num_threads"] for pool in threadpool_info())


def test_a_solve_keeps_to_its_share_and_then_gives_the_threads_back():
    A, before, during = spread(tridiagonal(20)), threads(), set()
    krylovqr.block_cg(A, np.ones(20)[A.rows], callback=lambda state: during.add(threads()))
    assert threads() == before
    if "OMP_NUM_THREADS" in os.environ:
        assert during == {(3, before[1])}
    else:
        masks = world().allgather(os.sched_getaffinity(0) if sys.platform == "linux" else None)
        share = max(usable_cores() // masks.count(masks[world().rank]), 1)
        assert during == {(share, min(share, before[1]))}


def test_another_thread_can_limit_blas_after_a_solve():
    def limited():
        with threadpool_limits(1):
            return threads()[1]

    A = spread(tridiagonal(20))
    krylovqr.block_cg(A, np.ones(20)[A.rows])
    with ThreadPoolExecutor(1) as other:
        assert other.submit(limited).result() == 1


@pytest.mark.parametrize(
    ("allowed", "expected"),
    [
        ([range(8)] * 2, [4, 4]),
        ([range(8)] * 3, [2, 2, 2]),
        ([range(2)] * 4, [1, 1, 1, 1]),
        ([range(6), range(6, 8)], [6, 2]),  # bound by the launcher
        ([range(6), range(6), range(6), range(6, 12)], [2, 2, 2, 6]),  # bound to sockets
    ],
)
def test_fair_shares(allowed, expected):
    from krylovqr._mpi.machine import fair_share

    assert [fair_share(list(map(set, allowed)), rank) for rank in range(len(allowed))] == expected


def test_a_limit_is_split_among_the_ranks_under_it():
    from krylovqr._mpi.machine import share_of_limits

    limits = [{"machine": 90, "job": 40, "task": 10}, {"machine": 90, "job": 40}, {"machine": 90}]
    assert [share_of_limits(limits, rank) for rank in range(3)] == [10, 20, 30]


def test_a_solve_keeps_to_its_share_of_the_memory():
    A, whole, during = spread(tridiagonal(20)), memory_size(), set()
    krylovqr.block_cg(A, np.ones(20)[A.rows], callback=lambda state: during.add(memory_size()))
    assert during == {whole // world().size}
    assert memory_size() == whole
