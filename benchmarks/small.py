"""One right-hand side beside SciPy, from tiny systems up. Each figure is our time over SciPy's."""

from functools import partial

import scipy.sparse.linalg as sla

import krylovqr
from krylovqr import gallery

from .systems import noise
from .tables import Table
from .timing import RTOL, Options, fastest, require_solved


def against_spsolve(options: Options) -> Table:
    table = Table(["Grid", "Rows", "Poisson", "Convection-diffusion"])
    for name, side in options.chosen({f"{side}×{side}": side for side in (10, 20, 50, 100, 200)}):
        b, ratios = noise(side**2, 1)[:, 0], []
        for A in gallery.poisson((side, side)), gallery.convection_diffusion((side, side), 0.3):
            require_solved(A, krylovqr.solve(A, b), b)
            calls = partial(krylovqr.solve, A, b), partial(sla.spsolve, A, b)
            ours, theirs = fastest(*calls, rounds=1000 // side)
            ratios.append(ours / theirs)
        table.add(name, side**2, *ratios)
    return table


def against_iterations(options: Options) -> Table:
    table = Table(["Grid", "Rows", "`gmres`", "`sstep_gmres`", "`cg`", "`block_cg`"])
    for name, side in options.chosen({f"{side}×{side}": side for side in (10, 32, 100, 316)}):
        b, ratios = noise(side**2, 1)[:, 0], []
        gmres = sla.gmres, krylovqr.gmres, partial(krylovqr.sstep_gmres, restart=20)
        cases = [
            (gallery.convection_diffusion((side, side), 0.3), gmres),
            (gallery.poisson((side, side)), (sla.cg, krylovqr.cg, krylovqr.block_cg)),
        ]
        for A, solvers in cases:
            calls = [partial(solve, A, b, rtol=RTOL) for solve in solvers]
            for call in calls[1:]:
                require_solved(A, next(iter(call())), b)
            theirs, *ours = fastest(*calls, rounds=max(2, 400 // side), pause=0.15 * (side > 50))
            ratios += [seconds / theirs for seconds in ours]
        table.add(name, side**2, *ratios)
    return table
