"""Project s-step against classical GMRES(30) to thousands of ranks. A model, not a measurement.

Run with `mpiexec -n 2 python benchmarks/mpi_model.py`. It counts what rank 0 sends in settled
cycles of a small 3-D problem, and prices that for a cubic grid cut into P cubes of L³ rows each:

    one step = γ·L³ + 6·(messages·α + L²·face bytes / β) + log₂P·(reductions·α + reduced bytes / β)
"""

import argparse
import math
import warnings
from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI

import krylovqr
from krylovqr import distributed, gallery
from krylovqr._mpi import reductions_for

RESTART = 30
GRID = (24, 24, 48)  # cut across its last axis, so that rank 0 has one neighbour
METHODS = {"classical (s = 1)": 1, f"s-step (s = {RESTART})": RESTART}


@dataclass
class Counts:
    """For one step."""

    reductions: float
    reduced_bytes: float
    messages: float  # to each neighbour
    face_bytes: float  # for each grid point of the face shared with it


def count(A: distributed.DistributedMatrix, s: int) -> Counts:
    """The traffic of the second and third cycles, after the first has found the shifts."""
    traffic, seen = reductions_for(A.comm).channel.traffic, {}
    b = np.random.default_rng(0).standard_normal(A.shape[0])[A.rows]
    with warnings.catch_warnings(action="ignore", category=krylovqr.ConvergenceWarning):
        krylovqr.sstep_gmres(
            A,
            b,
            s=s,
            restart=RESTART,
            keep=0,
            rtol=0,
            maxiter=3 * RESTART,
            callback=lambda state: seen.update({state.iteration: replace(traffic)}),
        )
    first, last, steps = seen[RESTART], seen[3 * RESTART], 2 * RESTART
    return Counts(
        (last.allreduces - first.allreduces) / steps,
        (last.allreduce_bytes - first.allreduce_bytes) / steps,
        (last.messages - first.messages) / steps,
        (last.message_bytes - first.message_bytes) / steps / (GRID[0] * GRID[1]),
    )


def microseconds_per_step(counts: Counts, ranks: int, machine: argparse.Namespace) -> float:
    side = machine.grid / ranks ** (1 / 3)
    alpha, beta, gamma = machine.latency, machine.bandwidth * 1e3, machine.row_time / 1e3
    halo = 6 * (counts.messages * alpha + side**2 * counts.face_bytes / beta)
    reductions = math.log2(ranks) * (counts.reductions * alpha + counts.reduced_bytes / beta)
    return gamma * side**3 + halo + reductions


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--latency", type=float, default=2.0, help="α, in µs")
    parser.add_argument("--bandwidth", type=float, default=10.0, help="β, in GB/s")
    parser.add_argument("--row-time", type=float, default=20.0, help="γ, in ns per row and step")
    parser.add_argument("--grid", type=int, default=256, help="points along each axis")
    machine, comm = parser.parse_args(), MPI.COMM_WORLD
    if not 2 <= comm.size <= GRID[-1]:
        parser.error("messages can only be counted between ranks: run it under `mpiexec -n 2`")

    A = distributed.scatter_matrix(gallery.convection_diffusion(GRID, 0.02), comm)
    counted = {name: count(A, s) for name, s in METHODS.items()}
    if comm.rank > 0:
        return
    print("| Counted, per cycle | Reductions | Bytes in them | Messages to each neighbour |")
    print("|---|---|---|---|")
    for name, counts in counted.items():
        figures = counts.reductions, counts.reduced_bytes, counts.messages
        print(f"| {name} |", *(f"{RESTART * figure:,.0f} |" for figure in figures))

    print("\n| Ranks | Rows each | Classical, µs per step | s-step, µs per step | Ratio |")
    print("|---|---|---|---|---|")
    for ranks in 64, 512, 4096, 32768:
        slow, fast = (microseconds_per_step(c, ranks, machine) for c in counted.values())
        rows = machine.grid**3 // ranks
        print(f"| {ranks:,} | {rows:,} | {slow:,.0f} | {fast:,.0f} | {slow / fast:.2f} |")


if __name__ == "__main__":
    main()
