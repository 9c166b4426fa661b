"""Compare each main kernel with the time that its bytes or its flops must take.

Bytes are those of one pass over every operand, with each result written once. Bandwidth is that
of the fastest of a read and an in-place update, and the multiply rate that of a large BLAS product.
The bytes leave out that a processor reads a cache line before it overwrites it, which costs the
sparse products about a quarter.
"""

from timing import fastest, header, row  # isort: skip

import numpy as np

from krylovqr import gallery
from krylovqr._backends import host_backend

backend, rng = host_backend(), np.random.default_rng(0)


def tall(*shape: int) -> np.ndarray:
    V = backend.empty(shape, np.dtype(float))
    V[...] = rng.standard_normal(shape[-2:])
    return V


def machine() -> tuple[float, float]:
    """Bytes and flops per second."""
    X, Y, M = tall(4_000_000, 8), tall(4_000_000, 8), rng.standard_normal((2500, 2500))
    read, update = fastest(
        lambda: backend.inner(X, Y, 8), lambda: backend.add(X, [(1, X), (1, Y)]), rounds=7
    )
    [multiply] = fastest(lambda: M @ M, rounds=5)
    return max(2 * X.nbytes / read, 3 * X.nbytes / update), 2 * len(M) ** 3 / multiply


def kernels() -> dict:
    """Each kernel's call, bytes and flops."""
    csr = gallery.poisson((64, 64, 64))
    A, n, k, m = backend.matrix(csr, np.dtype(float)), csr.shape[0], 16, 31
    S, W, D, K, V = tall(n, k), tall(n, k), tall(n, k), tall(m, n, 8), tall(50, 1_000_000, 1)
    C, y = 1e-9 * rng.standard_normal((1, k, k)), rng.standard_normal((8, m, 1))
    R, wide_R = (np.triu(np.ones((g, size, size))) for g, size in ((8, m), (1, len(V))))
    shifts = np.tile([1 / 6, -1, 0], (m - 1, 1))
    products = 2 * csr.nnz
    return {
        "CG: A·S and SᴴAS": (
            lambda: backend.product_inner(A, S, W, 1),
            A.nbytes + 2 * S.nbytes,
            products * k + n * k * k,
        ),
        "CG: residual update and its Gram matrix": (
            lambda: backend.combine_gram(S, C, W),
            3 * S.nbytes,
            3 * n * k * k,
        ),
        "CG: solution and direction updates": (
            lambda: backend.advance(D, S, W, C, C),
            5 * S.nbytes,
            4 * n * k * k,
        ),
        "GMRES: 30 shifted products": (
            lambda: backend.recurrence(A, K, shifts),
            (m - 1) * (A.nbytes + 2 * K[0].nbytes),
            (m - 1) * (products + 3 * n) * 8,
        ),
        "GMRES: CountSketch": (lambda: backend.count_sketch(K, 1, 16 * m, 1, 0), K.nbytes, K.size),
        "GMRES: substitution and Gram matrix": (
            lambda: backend.solve_gram(K, [R]),
            K.nbytes,
            2 * m * K.size,
        ),
        "GMRES: solution update": (
            lambda: backend.combine(K, y, K[0]),
            K.nbytes + K[0].nbytes,
            2 * K.size,
        ),
        "QR, m = 50: substitution and Gram matrix": (
            lambda: backend.solve_gram(V, [wide_R]),
            V.nbytes,
            2 * len(V) * V.size,
        ),
    }


if __name__ == "__main__":
    bandwidth, rate = machine()
    print(f"{bandwidth / 1e9:.0f} GB/s and {rate / 1e9:.0f} GFLOP/s")
    header("Kernel", "Bound by", "Share of the roofline", "ms")
    for name, (call, size, flops) in kernels().items():
        [seconds] = fastest(call, rounds=15)
        least, bound = max((size / bandwidth, "memory"), (flops / rate, "arithmetic"))
        row(name, bound, f"{least / seconds:.0%}", 1e3 * seconds)
