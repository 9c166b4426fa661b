"""Time two single-threaded MPI ranks, as a ratio to one process with two threads.

Run with `python benchmarks/mpi_ranks.py [PROBLEM ...] [--repeat N]`, and not under mpiexec, on an
idle machine. A time counts only if every column's true residual passes. Both sides' times include
multigrid's set-up, but not the assembly of the matrix. Building the DistributedMatrix from its rows
is shown apart.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import sysconfig
import time
from functools import partial
from typing import Any

import numpy as np
from peers.problems import RESTART, RTOL, build

import krylovqr
from krylovqr.distributed import DistributedMatrix, gather
from krylovqr.preconditioners import amg


def cg_with_multigrid(A: Any, B: np.ndarray, rtol: float) -> krylovqr.Result:
    return krylovqr.block_cg(A, B, M=amg(A, coupled=True), rtol=rtol)


PROBLEMS = {
    "cg-poisson3d": krylovqr.block_cg,
    "amg-poisson3d": cg_with_multigrid,
    "sstep-convdiff3d": partial(krylovqr.sstep_gmres, restart=RESTART),
}


def system(name: str) -> tuple[Any, Any, np.ndarray]:
    problem = build(name)
    return partial(PROBLEMS[name], rtol=RTOL), problem.A, problem.B


def report(A: Any, X: np.ndarray, B: np.ndarray, **figures: float) -> None:
    if not (np.linalg.norm(B - A @ X, axis=0) <= RTOL * np.linalg.norm(B, axis=0)).all():
        raise SystemExit("a true residual does not pass")
    print(json.dumps(figures))


def on_threads(name: str) -> None:
    solve, A, B = system(name)
    start = time.perf_counter()
    result = solve(A, B)
    report(A, result.x, B, solve=time.perf_counter() - start, steps=result.iterations)


def on_ranks(name: str) -> None:
    from mpi4py import MPI

    comm = MPI.COMM_WORLD
    solve, A, B = system(name)
    rows = slice(len(B) * comm.rank // comm.size, len(B) * (comm.rank + 1) // comm.size)
    local_rows = A[rows]
    comm.Barrier()
    start = time.perf_counter()
    distributed = DistributedMatrix(local_rows, comm)
    built = time.perf_counter()
    result = solve(distributed, B[rows])  # the ranks leave it together
    solved = time.perf_counter()
    X = gather(result.x, comm)
    if X is not None:
        report(A, X, B, solve=solved - built, build=built - start, steps=result.iterations)


def measure(name: str, side: str) -> dict[str, float]:
    """Run one side in processes of its own."""
    command = [sys.executable, __file__, name, "--side", side]
    if side == "ranks":
        mpiexec = shutil.which("mpiexec", path=sysconfig.get_path("scripts")) or "mpiexec"
        command = [mpiexec, "-n", "2", *command]
    threads = "1" if side == "ranks" else "2"
    environment = os.environ | {"OMP_NUM_THREADS": threads, "OPENBLAS_NUM_THREADS": threads}
    return json.loads(subprocess.check_output(command, env=environment, stdin=subprocess.DEVNULL))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", help=f"of {', '.join(PROBLEMS)}; by default all")
    parser.add_argument("--repeat", type=int, default=3, help="the fastest run counts")
    parser.add_argument("--side", choices=["threads", "ranks"], help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := set(options.problems) - PROBLEMS.keys():
        parser.error(f"unknown problems: {', '.join(sorted(unknown))}")
    if options.side:
        return (on_ranks if options.side == "ranks" else on_threads)(*options.problems)

    print("| Problem | Steps | 2 threads, s | 2 ranks, s | Ratio | Building the matrix, s |")
    print("|---|---|---|---|---|---|")
    for name in options.problems or PROBLEMS:
        # In turns, so that both meet the same load on the machine.
        rounds = [(measure(name, "threads"), measure(name, "ranks")) for _ in range(options.repeat)]
        one, two = (min(runs, key=lambda run: run["solve"]) for runs in zip(*rounds, strict=True))
        print(
            f"| {name} | {one['steps']}, {two['steps']} | {one['solve']:.2f} | {two['solve']:.2f} "
            f"| {two['solve'] / one['solve']:.2f} | {two['build']:.2f} |"
        )


if __name__ == "__main__":
    main()
