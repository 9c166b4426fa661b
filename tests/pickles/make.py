"""Writes what a user may have stored. Run it under a release, to add that release's pickles.

version1.pickle is from commit f521249, with NumPy 2.4 and SciPy 1.17.
"""

import pickle
import sys
from pathlib import Path

import numpy as np

import krylovqr
from krylovqr import gallery, preconditioners

A, C = gallery.poisson((15, 15)), gallery.convection_diffusion((6, 6))
B = np.random.default_rng(0).standard_normal((225, 2))
orthogonalizer = krylovqr.RandCholQR(rng=3, sketch="paper")
made = {
    "jacobi": preconditioners.jacobi(C),
    "chebyshev": preconditioners.chebyshev(C),
    "amg": preconditioners.amg(A, max_coarse=10),
    "amg of one level": preconditioners.amg(C),
}
stored = {
    "B": B,
    "result": krylovqr.block_cg(A, B),
    "orthogonalizer": (orthogonalizer, krylovqr.qr(B, orthogonalizer)[1]),
    "preconditioners": {
        name: (M, M @ B[: M.shape[0]], M.H @ B[: M.shape[0]]) for name, M in made.items()
    },
}
Path(sys.argv[1]).write_bytes(pickle.dumps(stored))
