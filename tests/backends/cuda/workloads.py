"""What the tests count and benchmarks/gpu_traffic.py prints: kernels, each on a typical shape."""

import mock_gpu
import numpy as np
import scipy.sparse

from krylovqr import gallery
from krylovqr._backends.cuda import cuda_backend
from krylovqr._backends.cuda.trials import Shape, Trial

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
