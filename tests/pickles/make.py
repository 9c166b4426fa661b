"""Writes what a user may have stored. Run it under a release, to add that release's pickles.

version1.pickle is from commit f521249, which had no `Solver` and only the first four of the
preconditioners below. version2.pickle is from commit c1a24ab. Both used NumPy 2.4 and SciPy 1.17.
"""

import pickle
import sys
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import krylovqr
from krylovqr import gallery, preconditioners

A, C = gallery.poisson((15, 15)), gallery.convection_diffusion((6, 6))
B = np.random.default_rng(0).standard_normal((225, 2))
G = sp.eye_array(9, 36) - sp.eye_array(9, 36, k=18)
matrices = {
    "poisson": A,
    "convection": C,
    "complex": sp.csr_array(C + 0.5j * sp.eye_array(36)),
    "single": C.astype(np.float32),
    "fields": sp.csr_array(sp.kron([[2, 1], [1, 2]], gallery.poisson((9, 9)))),
    "saddle": sp.block_array([[C, G.T], [G, None]], format="csr"),
}
recipes = {
    "jacobi": ("convection", preconditioners.jacobi),
    "chebyshev": ("convection", preconditioners.chebyshev),
    "amg": ("poisson", lambda A: preconditioners.amg(A, max_coarse=10)),
    "amg of one level": ("convection", preconditioners.amg),
    "amg in its own order": ("fields", lambda A: preconditioners.amg(A, max_coarse=10)),
    "chebyshev of an operator": (
        "convection",
        lambda A: preconditioners.chebyshev(aslinearoperator(A)),
    ),
    "ilu": ("convection", preconditioners.ilu),
    "lu": ("saddle", preconditioners.lu),
    "lu of complex numbers": ("complex", preconditioners.lu),
    "lu in single precision": ("single", preconditioners.lu),
    "schur": ("saddle", preconditioners.schur),
    "schur of given parts": (
        "saddle",
        lambda A: preconditioners.schur(
            A, triangular=False, first_inverse=preconditioners.lu, schur_inverse=np.eye(9)
        ),
    ),
}


def with_products(M):
    return M, M @ B[: M.shape[0]], M.H @ B[: M.shape[0]]


def failure():
    try:
        krylovqr.solve(np.ones((2, 2)), [1.0, 0.0])
    except krylovqr.ConvergenceError as error:
        return error


orthogonalizer = krylovqr.RandCholQR(rng=3, sketch="paper")
solvers = {
    "plain": krylovqr.Solver(C),
    "named": krylovqr.Solver(C, method="gmres", M="amg", near_null=np.ones(36), recycle=False),
    "given": krylovqr.Solver(C, M=preconditioners.ilu(C), orth=orthogonalizer, rtol=1e-10),
    "dense": krylovqr.Solver(C.toarray()),
    "transposed": krylovqr.Solver(C.T).T,
}
stored = {
    "B": B,
    "result": krylovqr.block_cg(A, B),
    "orthogonalizer": (orthogonalizer, krylovqr.qr(B, orthogonalizer)[1]),
    "matrices": {name: matrices[kind] for name, (kind, _) in recipes.items()},
    "preconditioners": {
        name: with_products(build(matrices[kind])) for name, (kind, build) in recipes.items()
    },
    "solvers": solvers,
    "failure": failure(),
}
Path(sys.argv[1]).write_bytes(pickle.dumps(stored))
