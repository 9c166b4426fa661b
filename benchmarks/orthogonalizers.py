"""What each orthogonalizer does to a default GMRES solve: its panels, its precision, its time."""

import sys
from pathlib import Path

import timing

import krylovqr

sys.path.append(str(Path(__file__).parent / "peers"))
from problems import RTOL, build

NAMES = "rand_cholqr", "cholqr2", "scholqr3", "hhqr"

for name in sys.argv[1:] or ["gmres-convdiff3d", "gmres-memplus"]:
    problem, results = build(name), {}

    def solve(
        orth: str, A: object = problem.A, B: object = problem.B, into: dict = results
    ) -> None:
        into[orth] = krylovqr.block_gmres(A, B, rtol=RTOL, orth=orth)

    times = timing.fastest(*(lambda orth=orth: solve(orth) for orth in NAMES), rounds=2)
    timing.header(name, "Steps", "Longest panel", "Reductions", "Cycles in single", "Time")
    for orth, seconds in zip(NAMES, times, strict=True):
        result, stats = results[orth], results[orth].stats
        counts = result.iterations, stats.s, stats.reductions, stats.single_precision_cycles
        timing.row(orth, *counts, seconds / times[0] if result.converged else "unsolved")
