"""Renumbers a badly numbered system in the middle of a solve, once that is sure to pay."""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from .._backends import location
from .._backends.host_sparse import places_in
from .._operators import SparseOperator
from .._operators.numbering import is_badly_numbered, locality_order, permuted, permuted_rows
from .counted import Counted
from .course import Course
from .driver import Krylov
from .iterate import Iterate
from .monitor import Monitor
from .result import Status
from .rows import Rows
from .system import System

#: Renumbering and starting again take as long as it saves in this many steps on one column.
REPAID_AFTER = 100
#: Each further column adds this share to what a step saves.
FURTHER_COLUMN = 0.4


def renumbering(method: Krylov) -> Krylov:
    def run(system: System, iterate: Iterate, monitor: Monitor) -> Status | None:
        A, M = system.A.operator, system.M and system.M.operator
        has_free_M = M is None or (isinstance(M, SparseOperator) and M.is_diagonal())
        is_plain = isinstance(A, SparseOperator) and location(system.B) == "cpu" and has_free_M
        if not (is_plain and monitor.callback is None and is_badly_numbered(_csr(system.A))):
            return method(system, iterate, monitor)

        def pays(course: Course) -> bool:
            steps = min(course.steps_ahead, monitor.steps_left)
            return steps * (1 + FURTHER_COLUMN * (iterate.open.sum() - 1)) > REPAID_AFTER

        monitor.watch(pays)
        suspicion = method(system, iterate, monitor)
        was_interrupted = monitor.is_interrupted
        monitor.watch(None)
        if suspicion or not was_interrupted or not iterate.open.any():
            return suspicion

        order = locality_order(_csr(system.A))
        new_A, new_M = _permuted(system.A, order), system.M and _permuted(system.M, order)
        B, x0 = (permuted_rows(block, order) for block in (system.B, iterate.release()))
        rows = Rows(_csr(new_A), system.space, B.dtype)
        renumbered = replace(system, A=new_A, M=new_M, B=B, x0=x0, rows=rows)
        inner = Iterate(renumbered)
        suspicion = method(renumbered, inner, monitor) if inner.open.any() else None
        iterate.adopt(permuted_rows(inner.release(), places_in(order, len(order))), inner)
        return suspicion

    return run


def _csr(counted: Counted) -> csr_array:
    assert isinstance(counted.operator, SparseOperator)
    return csr_array(counted.operator.csr)


def _permuted(counted: Counted, order: np.ndarray) -> Counted:
    assert isinstance(counted.operator, SparseOperator)
    matrix = SparseOperator(counted.backend, permuted(_csr(counted), order), counted.operator.dtype)
    return Counted(matrix, counted.stats, counted.matvecs, counted.preconditionings)
