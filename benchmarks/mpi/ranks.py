"""Two single-threaded ranks beside one process with two threads.

Both times include multigrid's set-up. Building the DistributedMatrix from its rows is shown apart.
"""

import time
from functools import partial
from typing import Any

import numpy as np

import krylovqr
from krylovqr.preconditioners import amg

from ..systems import equilibrated
from ..tables import Table
from ..timing import RTOL, Options, require_solved
from . import on_ranks


def cg_with_multigrid(A: Any, B: np.ndarray, rtol: float) -> krylovqr.Result:
    return krylovqr.block_cg(A, B, M=amg(A, coupled=True), rtol=rtol)


PROBLEMS = {
    "cg-poisson3d": krylovqr.block_cg,
    "amg-poisson3d": cg_with_multigrid,
    "sstep-convdiff3d": partial(krylovqr.sstep_gmres, restart=30),
}


def against_threads(options: Options) -> Table:
    table = Table(["Problem", "2 threads", "2 ranks", "Ratio", "Building the matrix"], ["Ratio"])
    for name, _ in options.chosen(PROBLEMS):
        # In turns, so that both meet the same load on the machine.
        rounds = [
            (on_ranks(1, _timed, name, threads=2), on_ranks(2, _timed, name))
            for _ in range(1 if options.once else 3)
        ]
        (threads, _), (ranks, building) = map(min, zip(*rounds, strict=True))
        table.add(name, threads, ranks, ranks / threads, building)
    return table


def _timed(comm: Any, name: str) -> tuple[float, float]:
    """The seconds to solve, and to build the matrix."""
    from krylovqr.distributed import DistributedMatrix

    whole, B = equilibrated.system(name)
    rows = slice(len(B) * comm.rank // comm.size, len(B) * (comm.rank + 1) // comm.size)
    local_rows = whole[rows]
    comm.Barrier()
    start = time.perf_counter()
    A = DistributedMatrix(local_rows, comm) if comm.size > 1 else whole
    built = time.perf_counter()
    X = PROBLEMS[name](A, B[rows], rtol=RTOL).x  # the ranks leave it together
    solved = time.perf_counter()
    require_solved(whole, np.concatenate(comm.allgather(X)), B)
    return solved - built, built - start
