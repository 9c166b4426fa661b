"""Project s-step against classical GMRES(30) to thousands of ranks. A model, not a measurement.

It counts what the first of two ranks sends in settled cycles of a small 3-D problem, and prices
that for a cubic grid cut into P cubes of L³ rows each:

    one step = γ·L³ + 6·(messages·α + L²·face bytes / β) + log₂P·(reductions·α + reduced bytes / β)
"""

import math
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import krylovqr
from krylovqr import gallery
from krylovqr._mpi import reductions_for

from ..tables import Table
from ..timing import Options
from . import on_ranks

RESTART = 30
GRID = (24, 24, 48)  # cut across its last axis, so that rank 0 has one neighbour
POINTS = 256  # along each axis of the grid that is priced
ALPHA = 2.0  # latency, in µs
BETA = 10e3  # bandwidth, in bytes per µs
GAMMA = 0.02  # work, in µs per row and step


@dataclass
class Counts:
    """For one step."""

    reductions: float
    reduced_bytes: float
    messages: float  # to each neighbour
    face_bytes: float  # for each grid point of the face shared with it


def count(comm: Any, s: int) -> Counts:
    """The traffic of the second and third cycles, after the first has found the shifts."""
    from krylovqr.distributed import scatter_matrix

    A = scatter_matrix(gallery.convection_diffusion(GRID, 0.02), comm)
    traffic, seen = reductions_for(comm).channel.traffic, {}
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


def microseconds_per_step(counts: Counts, ranks: int) -> float:
    side = POINTS / ranks ** (1 / 3)
    halo = 6 * (counts.messages * ALPHA + side**2 * counts.face_bytes / BETA)
    reductions = math.log2(ranks) * (counts.reductions * ALPHA + counts.reduced_bytes / BETA)
    return GAMMA * side**3 + halo + reductions


def projection(options: Options) -> Table:
    counted = [on_ranks(2, count, s) for s in (1, RESTART)]
    table = Table(["Ranks", "Rows each", "Classical, µs a step", "s-step, µs a step", "Speed-up"])
    for name, ranks in options.chosen({str(ranks): ranks for ranks in (64, 512, 4096, 32768)}):
        slow, fast = (microseconds_per_step(counts, ranks) for counts in counted)
        table.add(name, POINTS**3 // ranks, slow, fast, slow / fast)
    return table
