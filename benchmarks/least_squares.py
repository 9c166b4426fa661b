"""`lstsq` beside LAPACK's gelsy, and beside a loop over SciPy's `lsmr`."""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import lsmr

import krylovqr

from .asv.least_squares import regression, sinograms, tomography
from .tables import Table
from .timing import Options, fastest, matrix_bytes, peak_bytes

DAMP = 20

#: Our call, the peer's name and call, and the bytes of A.
Case = tuple[Callable[[], np.ndarray], str, Callable[[], np.ndarray], int]


def dense(rows: int, columns: int) -> Case:
    A, b = regression.__wrapped__(rows, columns)

    def gelsy() -> np.ndarray:
        return scipy.linalg.lstsq(A, b, lapack_driver="gelsy")[0]

    return partial(krylovqr.lstsq, A, b), "`gelsy`", gelsy, A.nbytes


def sparse() -> Case:
    """SciPy stops by another rule, so each column is given the steps that it needs for ours."""
    A = tomography(316, 60)
    B = sinograms(A, 8)
    try:
        krylovqr.lstsq(A, B, damp=DAMP, rtol=0)
    except krylovqr.ConvergenceError as error:
        steps = np.argmax(error.result.history <= 1e-8 * error.result.history[0], axis=0)

    def loop() -> np.ndarray:
        solve = partial(lsmr, A, damp=DAMP, atol=0, btol=0, conlim=0)
        return np.transpose(
            [solve(b, maxiter=count)[0] for b, count in zip(B.T, steps, strict=True)]
        )

    return partial(krylovqr.lstsq, A, B, damp=DAMP), "`lsmr`", loop, matrix_bytes(A)


CASES: dict[str, Callable[[], Case]] = {
    "1,000,000 × 50": partial(dense, 1_000_000, 50),
    "100,000 × 200": partial(dense, 100_000, 200),
    "5,000 × 1,000": partial(dense, 5000, 1000),
    "50 × 200,000": partial(dense, 50, 200_000),
    "Tomography": sparse,
}


def against_peers(options: Options) -> Table:
    table = Table(["Problem", "Seconds", "Memory, in A's", "Peer", "Speed-up"])
    for name, make in options.chosen(CASES):
        ours, peer, theirs, size = make()
        memory = peak_bytes(ours) / size
        X: list[np.ndarray] = []
        calls = (lambda call=call, X=X: X.append(call()) for call in (ours, theirs))
        seconds, other = fastest(*calls, rounds=1 if options.once else 2, pause=0.2)
        agree = np.linalg.norm(X[0] - X[1]) <= 1e-5 * np.linalg.norm(X[1])
        table.add(name, seconds, memory, peer, other / seconds if agree else "answers differ")
        table.has_failure |= not agree
    return table
