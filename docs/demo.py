"""Heat flow through a block of mixed rock, for eight sources: SciPy's solver, and then ours."""

import time
from collections.abc import Callable

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

import krylovqr

SIDE, SOURCES, RTOL = 64, 8, 1e-8

rng, n = np.random.default_rng(0), SIDE**3
step = scipy.sparse.eye_array(SIDE + 1, SIDE) - scipy.sparse.eye_array(SIDE + 1, SIDE, k=-1)
same, kron = scipy.sparse.eye_array(SIDE), scipy.sparse.kron
axes = (step, same, same), (same, step, same), (same, same, step)
gradient = scipy.sparse.vstack([kron(x, kron(y, z)) for x, y, z in axes], format="csr")
conductivity = scipy.sparse.diags_array(10 ** rng.uniform(0, 2, gradient.shape[0]))
A, B = (gradient.T @ conductivity @ gradient).tocsr(), rng.standard_normal((n, SOURCES))
jacobi = scipy.sparse.diags_array(1 / A.diagonal()).tocsr()


def loop_over_scipy() -> np.ndarray:
    return np.transpose([scipy.sparse.linalg.cg(A, b, M=jacobi, rtol=RTOL)[0] for b in B.T])


def timed(title: str, solve: Callable[[], np.ndarray]) -> float:
    start = time.perf_counter()
    X = solve()
    seconds = time.perf_counter() - start
    worst = max(np.linalg.norm(B - A @ X, axis=0) / np.linalg.norm(B, axis=0))
    print(f"{title:42}{seconds:7.2f} s   true residual {worst:.1e}", flush=True)
    if not worst <= 2 * RTOL:
        raise SystemExit("That is not solved.")
    return seconds


print(f"{n:,} unknowns, {SOURCES} right-hand sides\n")
theirs = timed("A loop over SciPy's cg, with Jacobi", loop_over_scipy)
timed("krylovqr.block_cg, with Jacobi", lambda: krylovqr.block_cg(A, B, M=jacobi, rtol=RTOL).x)
ours = timed("krylovqr.solve(A, B), set-up included", lambda: krylovqr.solve(A, B))
print(f"\nsolve was {theirs / ours:.0f} times as fast as SciPy.")
print(f"Its plan: {krylovqr.Solver(A).plan}")
