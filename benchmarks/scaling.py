"""Measure peak memory, and how it and the time per step grow with ten times the rows."""

from timing import fastest, header, peak_bytes, row  # isort: skip

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np

import krylovqr
from krylovqr import gallery

COLUMNS, STEPS = 8, 90
SHAPES = (50, 50, 200), (50, 50, 2000)  # a block of the smaller is 32 MB


def measure(name: str, solve: Callable, matrix: Callable, unit: str, blocks: int) -> None:
    calls, peaks = [], []
    for A in map(matrix, SHAPES):
        B = np.random.default_rng(0).standard_normal((A.shape[0], COLUMNS))
        calls.append(partial(solve, A, B, rtol=1e-14, maxiter=STEPS))
        peaks.append(peak_bytes(calls[-1]))
    small, large = fastest(*calls, rounds=2)
    row(name, f"{peaks[1] / B.nbytes / blocks:.2f} {unit}", large / small, peaks[1] / peaks[0])


if __name__ == "__main__":
    warnings.simplefilter("ignore", krylovqr.ConvergenceWarning)
    header("Solver", "Peak memory", "Time, 10 times the rows", "Memory, 10 times the rows")
    measure("GMRES(30)", krylovqr.block_gmres, gallery.convection_diffusion, "bases", 31)
    measure("CG", krylovqr.block_cg, gallery.poisson, "blocks", 1)
