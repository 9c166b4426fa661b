"""What the tests count and benchmarks/gpu.py prints: solvers' steps, and kernels."""

import functools
import warnings
from typing import NamedTuple

import mock_gpu
import numpy as np
import scipy.sparse

import krylovqr
from krylovqr import gallery
from krylovqr._backends.cuda import cuda_backend
from krylovqr._backends.cuda.trials import Shape, Trial


class Cost(NamedTuple):
    """Library calls, fills and copies count as launches. The host's time leaves the mock's out."""

    host_seconds: float
    launches: float
    uploads: float
    waits: float


def _measured(call):
    with mock_gpu.traffic() as traffic, warnings.catch_warnings():
        warnings.simplefilter("ignore", krylovqr.ConvergenceWarning)
        start = mock_gpu.host_seconds()
        call()
        seconds = mock_gpu.host_seconds() - start
    return seconds, traffic.launches.total(), len(traffic.uploads), traffic.waits


def cost(call, repeats):
    """The best of several calls, after one that compiles."""
    return Cost(*np.min([_measured(call) for _ in range(1 + repeats)][1:], axis=0).tolist())


def cost_of_each(solve, few, many, repeats, length=1):
    """Of ``length`` steps, from two solves that run out of steps."""
    short, long = (cost(lambda m=m: solve(maxiter=m * length), repeats) for m in (few, many))
    return Cost(*(np.subtract(long, short) / (many - few)).tolist())


def host_work():
    """For each piece of work, a function from the number of repeats to its `Cost`."""
    cupy, n, rng = mock_gpu.install(), 700, np.random.default_rng(0)
    import cupyx.scipy.sparse.linalg as theirs

    line = scipy.sparse.diags_array([-1, 2.0001, -1], offsets=[-1, 0, 1], shape=(n, n))
    A = cuda_backend().sparse.csr_matrix(line.tocsr())
    b, B, V = (cupy.asarray(rng.standard_normal(shape)) for shape in (n, (n, 16), (1700, 100)))
    M, orth = krylovqr.preconditioners.jacobi(A), krylovqr.RandCholQR()

    def steps(solver, B, few=20, many=220, length=1, **options):
        solve = functools.partial(solver, A, B, rtol=1e-14, **options)
        return functools.partial(cost_of_each, solve, few, many, length=length)

    cycles = functools.partial(steps, few=3, many=8, length=30, restart=30)
    return {
        "cupyx cg, a step": steps(theirs.cg, b),
        "cg": steps(krylovqr.block_cg, b),
        "cg with jacobi": steps(krylovqr.block_cg, b, M=M),
        "cg, 16 independent columns": steps(krylovqr.block_cg, B, block_size=1),
        "cg, 16 columns in one space": steps(krylovqr.block_cg, B, 5, 25),
        "minres": steps(krylovqr.block_minres, b),
        "minres with jacobi": steps(krylovqr.block_minres, b, M=M),
        "cupyx gmres, a cycle of 30": cycles(theirs.gmres, b),
        "gmres": cycles(krylovqr.block_gmres, b, keep=0),
        "gmres with jacobi": cycles(krylovqr.block_gmres, b, keep=0, M=M),
        "qr, m = 100": functools.partial(cost, lambda: krylovqr.qr(V)),
        "qr with a reused RandCholQR": functools.partial(cost, lambda: krylovqr.qr(V, orth)),
    }


#: The shapes of panels, by what they are typical of.
PANELS = {
    "GMRES, one column": Shape(31, 4100, 1, 1),
    "GMRES, 16 columns": Shape(31, 530, 16, 1),
    "GMRES, a block of 4": Shape(11, 1500, 1, 4),
    "qr, m = 3": Shape(1, 9000, 1, 3),
    "qr, m = 100": Shape(1, 600, 1, 100),
    "one vector": Shape(1, 20_000, 1, 1),
}


def panel_sectors(shape, dtype):
    """Each kernel's `Usage` in the passes of rand_cholQR and of the solution's update."""
    t = Trial(cuda_backend(), shape, np.dtype(dtype))
    V, X, R = t.panel(), t.block(), t.triangle()
    with mock_gpu.sectors() as usages:
        t.backend.count_sketch(V, 1, max(16 * t.m, 64), 1, 0)
        t.backend.solve_gram(V, [R])
        t.backend.solve(V, [R], V)
        t.backend.combine(V, t.small(t.m, shape.b), X, add=X)
        t.backend.inner(X, X, t.groups)
    return usages


def arrow(n):
    """Tridiagonal, with a full first row."""
    A = scipy.sparse.lil_array(gallery.poisson((n,)))
    A[0] = np.ones(n)
    return A.tocsr()


MATRICES = {
    "7 points": lambda: gallery.poisson((13, 13, 13)),
    "rows of 80": lambda: scipy.sparse.random_array((800, 800), density=0.1, format="csr", rng=0),
    "one full row": lambda: arrow(9000),
}


def product_sectors(matrix, columns, dtype):
    """The same for A·X. Reads of X are left out, as the matrix's columns scatter them."""
    gpu, dtype = cuda_backend(), np.dtype(dtype)
    A, X = gpu.matrix(matrix, dtype), gpu.zeros((matrix.shape[0], columns), dtype)
    Y, out = gpu.zeros(X.shape, dtype), gpu.empty(X.shape, dtype)
    with mock_gpu.sectors(aside=[X]) as usages:
        gpu.product(A, X, out, 2, [(1, Y)])
    return usages


def step_sectors(solver, columns, block_size, dtype):
    """The same for the passes of the queued steps. A is diagonal, so that nothing is scattered."""
    gpu, n = cuda_backend(), 20_000 // columns
    A = gpu.sparse.csr_matrix(scipy.sparse.diags_array(np.arange(1, n + 1), dtype=dtype))
    B = gpu.asarray(gallery.panel(n, columns, dtype=dtype))
    with mock_gpu.sectors() as usages, warnings.catch_warnings():
        warnings.simplefilter("ignore", krylovqr.ConvergenceWarning)
        solver(A, B, block_size=block_size, maxiter=2)
    passes = "update", "product_inner"
    return {name: usage for name, usage in usages.items() if name.startswith(passes)}


#: The solver, its columns, and how many of them share a space.
STEPS = {
    "CG, one column": (krylovqr.block_cg, 1, 1),
    "CG, 5 independent columns": (krylovqr.block_cg, 5, 1),
    "CG, 2 spaces of 16": (krylovqr.block_cg, 32, 16),
    "MINRES, one column": (krylovqr.block_minres, 1, 1),
}
