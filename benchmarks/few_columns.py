"""Time block CG on a few columns against a loop over them."""

from timing import fastest, header, row  # isort: skip

from functools import partial

import numpy as np

import krylovqr
from krylovqr import gallery

if __name__ == "__main__":
    A = gallery.poisson((64, 64, 64))
    solve = partial(krylovqr.block_cg, A, rtol=1e-8)
    print("Seconds on a 64³ grid")
    header("Columns", "Together", "One by one", "Speed-up")
    for k in (2, 3, 5, 7):
        B = np.random.default_rng(0).standard_normal((A.shape[0], k))
        together, loop = fastest(partial(solve, B), lambda B=B: list(map(solve, B.T)), rounds=3)
        row(k, together, loop, loop / together)
