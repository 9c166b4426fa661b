"""Time one right-hand side against SciPy's solvers, from tiny systems up."""

from timing import fastest, header, row  # isort: skip

from functools import partial

import numpy as np
import scipy.sparse.linalg as sla

import krylovqr
from krylovqr import gallery


def ratios(side: int) -> list[float]:
    b, found = np.random.default_rng(0).standard_normal(side**2), []
    cases = [
        (gallery.convection_diffusion((side, side), 0.3), sla.gmres, krylovqr.gmres),
        (gallery.poisson((side, side)), sla.cg, krylovqr.cg),
    ]
    natives = [partial(krylovqr.sstep_gmres, restart=20), krylovqr.block_cg]
    for (A, *solvers), native in zip(cases, natives, strict=True):
        calls = (partial(solve, A, b, rtol=1e-8) for solve in (*solvers, native))
        theirs, *ours = fastest(*calls, rounds=max(3, 1000 // side), pause=0.15 * (side > 50))
        found += [seconds / theirs for seconds in ours]
    return found


if __name__ == "__main__":
    print("Our time over SciPy's")
    header("Rows", "`gmres`", "`sstep_gmres`", "`cg`", "`block_cg`")
    for side in (10, 32, 100, 316):
        row(f"{side**2:,}", *ratios(side))
