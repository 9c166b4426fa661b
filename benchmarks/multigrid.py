"""Time multigrid's set-up and solve beside PyAMG's set-up, at two sizes that differ tenfold.

Run with `python benchmarks/multigrid.py [PROBLEM ...]`. A solve has one column, and counts only if
its true residual passes. Memory is the peak of the set-up's arrays, in multiples of the matrix.
"""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

from timing import fastest, header, peak_bytes, row

# isort: split
import numpy as np
import pyamg

from krylovqr import block_cg, block_gmres, gallery
from krylovqr.preconditioners import amg

RTOL = 1e-8
SIZES = 200_000, 2_000_000


def cube(rows: float) -> list[int]:
    return [round(rows ** (1 / 3))] * 3


#: The solver, and the matrix with about so many rows.
PROBLEMS: dict[str, tuple[Callable[..., Any], Callable[[int], Any]]] = {
    "poisson2d": (block_cg, lambda n: gallery.poisson([round(n**0.5)] * 2)),
    "poisson3d": (block_cg, lambda n: gallery.poisson(cube(n))),
    "convdiff3d": (block_gmres, lambda n: gallery.convection_diffusion(cube(n), (0.3, 0.2, 0.1))),
}


def measure(solve: Callable[..., Any], A: Any, with_peer: bool) -> list[object]:
    b, M = np.random.default_rng(0).standard_normal(A.shape[0]), amg(A)
    result = solve(A, b, M=M, rtol=RTOL)
    if np.linalg.norm(b - A @ result.x) > RTOL * np.linalg.norm(b):
        raise SystemExit("a true residual does not pass")
    times = fastest(partial(amg, A), partial(solve, A, b, M=M, rtol=RTOL), rounds=2)
    memory = peak_bytes(partial(amg, A)) / (A.data.nbytes + A.indices.nbytes + A.indptr.nbytes)
    symmetry = "hermitian" if solve is block_cg else "nonsymmetric"
    peer = partial(pyamg.smoothed_aggregation_solver, A, symmetry=symmetry)
    peer_time = fastest(peer, rounds=1)[0] if with_peer else "not run"
    return [*times, result.iterations, f"{memory:.1f}", peer_time]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", help=f"of {', '.join(PROBLEMS)}; by default all")
    names = parser.parse_args().problems or PROBLEMS
    if unknown := set(names) - PROBLEMS.keys():
        parser.error(f"unknown problems: {', '.join(sorted(unknown))}")
    header("Problem", "Rows", "Set-up, s", "Solve, s", "Steps", "Memory", "PyAMG's set-up, s")
    for name in names:
        solve, matrix = PROBLEMS[name]
        for size in SIZES:
            A = matrix(size)
            row(name, f"{A.shape[0]:,}", *measure(solve, A, with_peer=size == SIZES[0]))


if __name__ == "__main__":
    main()
