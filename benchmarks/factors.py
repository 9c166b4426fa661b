"""Time the block substitution of `ilu` and `lu` against SuperLU's own, on the same factors."""

from timing import fastest, header, row  # isort: skip

import functools

import numpy as np
from scipy.sparse.linalg import spilu

from krylovqr import gallery
from krylovqr.preconditioners import ilu

COLUMNS = 1, 4, 16
ORDER = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
#: With a keyword of `spilu`, the factors are SciPy's. Dropping nothing makes them `lu`'s.
FACTORS = {"incomplete": ORDER, "complete": ORDER | {"drop_tol": 0, "fill_factor": 100}}
MATRICES = {
    "convection-diffusion 300²": lambda: gallery.convection_diffusion((300, 300)),
    "Helmholtz 200²": lambda: gallery.helmholtz((200, 200), damping=0.5),
    "Poisson 24³": lambda: gallery.poisson((24, 24, 24)),
}

if __name__ == "__main__":
    header("Matrix", "Factors", *(f"Speed-up, {k} columns" for k in COLUMNS))
    for name, build in MATRICES.items():
        A = build()
        for kind, options in FACTORS.items():
            theirs, ours, speedups = spilu(A.tocsc(), **options), ilu(A, **options), []
            for k in COLUMNS:
                B = gallery.panel(A.shape[0], k, dtype=A.dtype)
                F = np.asfortranarray(B)  # SuperLU's layout
                expected = theirs.solve(F)
                assert np.linalg.norm(ours @ B - expected) < 1e-10 * np.linalg.norm(expected)
                calls = functools.partial(theirs.solve, F), functools.partial(ours.matmat, B)
                before, after = fastest(*calls, rounds=9)
                speedups.append(before / after)
            row(name, kind, *speedups)
