"""Time the automatic block size, s and keep against fixed ones, on the problems named or all."""

from timing import fastest, header, row  # isort: skip

import sys
from functools import partial

from peers.problems import CATALOGUE, RTOL, build

import krylovqr


def compare(name: str) -> None:
    problem = build(name)
    A, B = problem.A, problem.B
    widest = 2 if problem.method == "gmres" else B.shape[1]  # wider ones are far slower in GMRES
    choices = [{"block_size": b} for b in (1, 2, 4, 8, 16, 32) if b <= min(widest, B.shape[1])]
    if problem.method == "gmres":
        solve = krylovqr.block_gmres
        choices += [{"s": s} for s in (10, 15, 30)] + [{"keep": keep} for keep in (0, 5, 10)]
    else:
        M = krylovqr.preconditioners.amg(A) if problem.method == "amg" else None
        solve = partial(krylovqr.block_cg, M=M)
    calls = [partial(solve, A, B, rtol=RTOL, **options) for options in [{}, *choices]]
    automatic, *fixed = fastest(*calls)
    [(option, value)] = choices[fixed.index(min(fixed))].items()
    row(name, f"`{option}={value}`", automatic / min(fixed))


if __name__ == "__main__":
    header("Problem", "Best fixed choice", "Automatic time over its time")
    for name in sys.argv[1:] or CATALOGUE:
        compare(name)
