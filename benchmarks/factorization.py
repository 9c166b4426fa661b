"""The factorization beside what its symbolic stage foretold, at two sizes that differ tenfold."""

from functools import partial

import krylovqr
from krylovqr import _factors, gallery
from krylovqr._api.operators import checked_square
from krylovqr._api.preconditioners.operator import linear_operator

from .systems import noise
from .tables import Cell, Table
from .timing import Options, fastest, in_fresh_process, peak_bytes, require_solved

PROBLEMS = {
    "poisson-316²": (gallery.poisson, (316,) * 2),
    "poisson-1000²": (gallery.poisson, (1000,) * 2),
    "poisson-28³": (gallery.poisson, (28,) * 3),
    "poisson-60³": (gallery.poisson, (60,) * 3),
    "convection-22³": (gallery.convection_diffusion, (22,) * 3),
    "convection-47³": (gallery.convection_diffusion, (47,) * 3),
}


def scaling(options: Options) -> Table:
    """Time grows no faster than the flops as long as their rate does not fall."""
    table = Table(
        ["Problem", "Rows", "Analysis", "Factoring", "Gflop/s", "MB", "Over the forecast"]
    )
    for name, _ in options.chosen(PROBLEMS):
        table.add(name, *in_fresh_process(_measured, name))
    return table


def _measured(name: str) -> tuple[Cell, ...]:
    matrix, grid = PROBLEMS[name]
    krylovqr.preconditioners.lu(matrix((50, 50)))  # loads the libraries
    A = matrix(grid)
    checked, b, times, factors = checked_square(A, "A"), noise(A.shape[0], 1), [], []

    def factor() -> None:
        times.extend(fastest(lambda: factors.append(_factors.factor(checked)), rounds=1))

    times += fastest(partial(_factors.analysis, checked), rounds=1)
    peak = peak_bytes(factor)
    require_solved(A, linear_operator(*factors, checked) @ b, b)
    forecast = _factors.analysis(checked)
    return len(b), *times, forecast.flops / times[1] / 1e9, peak / 1e6, peak / forecast.peak_bytes
