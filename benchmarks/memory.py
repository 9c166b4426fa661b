"""Peak memory beyond the inputs, each figure from a fresh process."""

import warnings
from functools import partial

import krylovqr
from krylovqr import gallery

from .systems import noise
from .tables import Cell, Table
from .timing import (
    RTOL,
    Options,
    fastest,
    in_fresh_process,
    matrix_bytes,
    peak_bytes,
    require_solved,
)

MATRICES = {
    "poisson": gallery.poisson,
    "convection-diffusion": lambda grid: gallery.convection_diffusion(grid, (0.3, 0.2, 0.1)),
}
#: Each solver, and the matrix that it gets.
SOLVERS = {"block_gmres": "convection-diffusion", "block_cg": "poisson"}


def of_solve(options: Options) -> Table:
    """With one column, in multiples of A."""
    table = Table(["Matrix, 80³", "`rtol=1e-8`", "Default tolerance"])
    for name, _ in options.chosen(MATRICES):
        table.add(name, *(in_fresh_process(_peak_of_solve, name, rtol) for rtol in (RTOL, None)))
    return table


def _peak_of_solve(name: str, rtol: float | None) -> float:
    krylovqr.solve(MATRICES[name]((20, 20, 20)), noise(20**3, 1), rtol=rtol)  # loads the libraries
    A, B, answers = MATRICES[name]((80, 80, 80)), noise(80**3, 1), []
    peak = peak_bytes(lambda: answers.append(krylovqr.solve(A, B, rtol=rtol)))
    require_solved(A, *answers, B)
    return peak / matrix_bytes(A)


def growth(options: Options) -> Table:
    """For 90 steps on 8 columns, from 250,000 to 2,500,000 rows."""
    table = Table(["Solver", "Peak, in arrays like B", "Growth of time", "Growth of memory"])
    for name, _ in options.chosen(SOLVERS):
        small, large = (in_fresh_process(_steps, name, length) for length in (100, 1000))
        table.add(name, large[1], large[0] / small[0], 10 * large[1] / small[1])
    return table


def _steps(name: str, length: int) -> tuple[Cell, ...]:
    """The seconds, and the peak in arrays like B."""
    warnings.simplefilter("ignore", krylovqr.ConvergenceWarning)
    A = MATRICES[SOLVERS[name]]((50, 50, length))
    B, times = noise(A.shape[0], 8), []
    solve = partial(getattr(krylovqr, name), A, B, rtol=1e-14, maxiter=90)
    peak = peak_bytes(lambda: times.extend(fastest(solve, rounds=1)))
    return *times, peak / B.nbytes
