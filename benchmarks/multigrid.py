"""Multigrid's set-up and a solve of one column, at two sizes that differ tenfold.

Memory is the set-up's peak, in multiples of A.
"""

from functools import partial

import pyamg

from krylovqr import block_cg, block_gmres, gallery
from krylovqr.preconditioners import amg

from .systems import noise
from .tables import Table
from .timing import RTOL, Options, fastest, matrix_bytes, peak_bytes, require_solved

PEERS_MOST_ROWS = 500_000


def convection_diffusion(grid: tuple[int, ...]) -> object:
    return gallery.convection_diffusion(grid, (0.3, 0.2, 0.1))


#: The solver, the matrix and its grid.
PROBLEMS = {
    "poisson-447²": (block_cg, gallery.poisson, (447,) * 2),
    "poisson-1414²": (block_cg, gallery.poisson, (1414,) * 2),
    "poisson-58³": (block_cg, gallery.poisson, (58,) * 3),
    "poisson-126³": (block_cg, gallery.poisson, (126,) * 3),
    "convection-58³": (block_gmres, convection_diffusion, (58,) * 3),
    "convection-126³": (block_gmres, convection_diffusion, (126,) * 3),
}


def scaling(options: Options) -> Table:
    table = Table(["Problem", "Rows", "Set-up", "Solve", "Steps", "Memory", "PyAMG's set-up"])
    for name, (solve, matrix, grid) in options.chosen(PROBLEMS):
        A = matrix(grid)
        memory = peak_bytes(partial(amg, A)) / matrix_bytes(A)
        b, M = noise(A.shape[0], 1), amg(A)
        result = solve(A, b, M=M, rtol=RTOL)
        require_solved(A, result.x, b)
        times = fastest(partial(amg, A), partial(solve, A, b, M=M, rtol=RTOL), rounds=2)
        symmetry = "hermitian" if solve is block_cg else "nonsymmetric"
        peer = partial(pyamg.smoothed_aggregation_solver, A, symmetry=symmetry)
        [peers_time] = fastest(peer, rounds=1) if len(b) <= PEERS_MOST_ROWS else ["not run"]
        table.add(name, len(b), *times, int(result.iterations), memory, peers_time)
    return table
