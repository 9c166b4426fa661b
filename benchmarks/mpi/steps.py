"""The steps that multigrid takes. Ranks may outnumber the cores, since nothing is timed."""

from typing import Any

import numpy as np

from krylovqr import block_cg, block_gmres, gallery
from krylovqr.preconditioners import amg

from ..systems import noise
from ..tables import Table
from ..timing import RTOL, Options, require_solved
from . import on_ranks

PROBLEMS = {
    "Poisson, 256²": (block_cg, lambda: gallery.poisson((256, 256))),
    "Poisson, 40³": (block_cg, lambda: gallery.poisson((40, 40, 40))),
    "Convection, 40³": (block_gmres, lambda: gallery.convection_diffusion((40, 40, 40), 0.5)),
    "Elasticity, 16³": (block_cg, lambda: gallery.elasticity((16, 16, 16))),
}


def of_multigrid(options: Options) -> Table:
    table = Table(["Ranks", *PROBLEMS])
    cases = {str(ranks): (ranks, True) for ranks in (1, 2, 4, 8)} | {"2, uncoupled": (2, False)}
    for name, (ranks, coupled) in options.chosen(cases):
        table.add(name, *on_ranks(ranks, _steps, coupled))
    return table


def _steps(comm: Any, coupled: bool) -> list[int]:
    from krylovqr.distributed import scatter_matrix

    steps = []
    for solve, matrix in PROBLEMS.values():
        whole = matrix() if comm.rank == 0 else None
        A = scatter_matrix(whole, comm)
        b = noise(A.shape[0], 1)
        result = solve(A, b[A.rows], M=amg(A, coupled=coupled), rtol=RTOL)
        parts = comm.gather(result.x)
        if whole is not None:
            require_solved(whole, np.concatenate(parts), b)
        steps.append(int(result.iterations))
    return steps
