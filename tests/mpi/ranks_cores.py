"""How many threads a rank runs, with and without OMP_NUM_THREADS."""

import os
import sys

import numpy as np
import pytest
from mpi_tools import spread, world
from problems import tridiagonal
from threadpoolctl import threadpool_info

import krylovqr
from krylovqr._backends import host_backend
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
