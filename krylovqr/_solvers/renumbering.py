"""Renumbers a badly numbered system in the middle of a solve, once that is sure to pay."""

from dataclasses import replace

from .._backends import location
from .._backends.host_sparse import places_in
from .._matrix import Matrix
from .._matrix.numbering import permuted_rows
from .._operators import SparseOperator
from .driver import Krylov
from .forecast import Forecast
from .iterate import Iterate
from .monitor import Monitor
from .result import Status
from .system import System

#: Renumbering and starting again take as long as it saves in this many steps on one column.
REPAID_AFTER = 100
#: Each further column adds this share to what a step saves.
FURTHER_COLUMN = 0.4


def renumbering(method: Krylov) -> Krylov:
    def run(system: System, iterate: Iterate, monitor: Monitor) -> Status | None:
        A, M = system.matrix, system.M and system.M.operator
        has_free_M = M is None or (isinstance(M, SparseOperator) and M.is_diagonal())
        is_plain = has_free_M and location(system.B) == "cpu" and monitor.callback is None
        if not (is_plain and isinstance(A, Matrix) and A.misses_cache):
            return method(system, iterate, monitor)

        def pays(forecast: Forecast) -> bool:
            steps = min(forecast.steps_ahead, monitor.steps_left)
            return steps * (1 + FURTHER_COLUMN * (iterate.open.sum() - 1)) > REPAID_AFTER

        monitor.watch(pays)
        suspicion = method(system, iterate, monitor)
        was_interrupted = monitor.is_interrupted
        monitor.watch(None)
        if suspicion or not was_interrupted or not iterate.open.any():
            return suspicion

        if (order := A.numbering.order) is None:
            return method(system, iterate, monitor)
        B, x0 = (permuted_rows(block, order) for block in (system.B, iterate.release()))
        renumbered = replace(system, B=B, x0=x0).with_matrix(A.renumbered(order))
        if isinstance(M, SparseOperator):
            renumbered = renumbered.with_preconditioner(Matrix.from_diagonal(M.csr.data[order]))
        inner = Iterate(renumbered)
        suspicion = method(renumbered, inner, monitor) if inner.open.any() else None
        iterate.adopt(permuted_rows(inner.release(), places_in(order, len(order))), inner)
        return suspicion

    return run
