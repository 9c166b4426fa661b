"""Time rand_cholqr at the paper's sizes, against cholQR2 on BLAS and on our own kernels."""

from timing import fastest, header, peak_bytes, row  # isort: skip

from statistics import geometric_mean

import numpy as np
from scipy.linalg import blas, cholesky

import krylovqr

ROWS, COLUMNS = 1_000_000, (10, 20, 50, 70, 100)


def blas_cholqr2(V: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For a Fortran-ordered V, which BLAS reads without a copy."""
    first = cholesky(blas.dsyrk(1, V, trans=1), check_finite=False)
    Q = blas.dtrsm(1, first, V, side=1)
    second = cholesky(blas.dsyrk(1, Q, trans=1), check_finite=False)
    return blas.dtrsm(1, second, Q, side=1, overwrite_b=True), second @ first


def measure(m: int) -> tuple[float, float]:
    F = np.random.default_rng(0).standard_normal((m, ROWS)).T
    C = np.ascontiguousarray(F)
    baseline, ours, ours_by_rows, twice = fastest(
        lambda: blas_cholqr2(F),
        lambda: krylovqr.qr(F),
        lambda: krylovqr.qr(C),
        lambda: krylovqr.qr(F, "cholqr2"),
        rounds=5,
        pause=0.2,
    )
    extra = peak_bytes(lambda: krylovqr.qr(F)) / F.nbytes - 1
    speedups = baseline / ours, baseline / ours_by_rows
    row(m, *speedups, ours / twice, f"{extra:.1%}")
    return speedups


if __name__ == "__main__":
    header(
        "m", "Speed-up over BLAS", "With a C-ordered V", "Time over cholqr2's", "Memory beyond Q"
    )
    by_layout = zip(*map(measure, COLUMNS), strict=True)
    row("Geometric mean", *map(geometric_mean, by_layout), "", "")
