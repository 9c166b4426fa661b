"""The orthogonalizers, on their own and inside GMRES."""

from functools import partial

import numpy as np
import scipy.linalg
from scipy.linalg import blas, cholesky

import krylovqr

from .systems import equilibrated, noise
from .tables import Table, Unavailable
from .timing import RTOL, Options, fastest, require_solved

ROWS = 1_000_000


def blas_cholqr2(V: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For a Fortran-ordered V, which BLAS reads without a copy."""
    first = cholesky(blas.dsyrk(1, V, trans=1), check_finite=False)
    Q = blas.dtrsm(1, first, V, side=1)
    second = cholesky(blas.dsyrk(1, Q, trans=1), check_finite=False)
    return blas.dtrsm(1, second, Q, side=1, overwrite_b=True), second @ first


def speed(options: Options) -> Table:
    """Speed-ups at the sizes of Higgins, Szyld, Boman and Yamazaki."""
    ratios = ["Over cholQR2 on BLAS", "Over `cholqr2`", "Over `hhqr`", "`hhqr` over LAPACK"]
    table = Table(["Columns", "`rand_cholqr`", *ratios], ratios)
    for name, m in options.chosen({str(m): m for m in (10, 20, 50, 100)}):
        V = noise(m, ROWS).T
        ours, on_blas, twice, householder, lapack = fastest(
            partial(krylovqr.qr, V),
            partial(blas_cholqr2, V),
            partial(krylovqr.qr, V, "cholqr2"),
            partial(krylovqr.qr, V, "hhqr"),
            partial(scipy.linalg.qr, V, mode="economic", check_finite=False),
            rounds=2,
            pause=0.15,
        )
        table.add(
            name, ours, on_blas / ours, twice / ours, householder / ours, lapack / householder
        )
    return table


def in_gmres(options: Options) -> Table:
    """Only ``orth`` changes in the default solve of gmres-memplus."""
    try:
        A, B = equilibrated.system("gmres-memplus")
    except OSError as error:
        raise Unavailable(error) from None
    table = Table(["`orth`", "Steps", "Longest panel", "Reductions", "Cycles in single", "Time"])
    for orth, _ in options.chosen(dict.fromkeys(["rand_cholqr", "cholqr2", "scholqr3", "hhqr"])):
        solve = partial(krylovqr.block_gmres, A, B, rtol=RTOL, orth=orth)
        result = solve()
        require_solved(A, result.x, B)
        counts = result.stats.s, result.stats.reductions, result.stats.single_precision_cycles
        table.add(orth, *map(int, (result.iterations, *counts)), *fastest(solve, rounds=2))
    return table
