"""A cycle on one column, which is thrown away, to learn about the operator cheaply.

A first cycle knows no shifts. It takes several panels, through Gram-Schmidt twice and in full
precision, and so costs three to six later ones. After a pilot, no cycle on all the columns does.
"""

from dataclasses import replace

import numpy as np

from ..monitor import Monitor
from ..system import System
from .algorithm import Cycle, Helpers, cycle
from .arnoldi import Arnoldi
from .deflation import Deflation
from .estimates import Estimates
from .preconditioned import Preconditioned, Residual

#: With fewer columns, one of them is too large a share of the work.
LEAST_COLUMNS = 3
#: With fewer entries in a block, a cycle's time goes to Python, and a pilot only adds to it.
LEAST_ENTRIES = 50_000


def pilot_pays(system: System, A: Preconditioned, columns: int) -> bool:
    """Not with an expensive A, whose products would be wasted."""
    is_wide = columns >= LEAST_COLUMNS and system.space.n_global * columns >= LEAST_ENTRIES
    return is_wide and not (A.expensive or A.flexible or A.left or system.options.s)


def pilot_cycle(
    system: System,
    A: Preconditioned,
    arnoldi: Arnoldi,
    r: Residual,
    target_reduction: np.ndarray,
    helpers: Helpers,
) -> Cycle:
    """On the column that has furthest to go. The helpers remember what it showed."""
    space, first = system.space, np.zeros(1, int)
    column = np.array([target_reduction.argmin()])
    r = Residual(space.take(r.block, column), r.norms[column])
    unheard = Monitor(system)
    unheard.start(r.norms)
    estimates = Estimates(unheard, 1, None)
    estimates.start_cycle(first, r.norms, r.norms, target_reduction[column])
    plain = Deflation(0, arnoldi.capacity, space.n_global, A.expensive, system.maxiter)
    own = replace(helpers, estimates=estimates, deflation=plain, measures_orthogonality=False)
    narrow, x = arnoldi.reshaped(first, 1, 1, arnoldi.K.dtype, 0), system.block(1)
    space.backend.clear(x)
    record = cycle(A, narrow, x, r, None, False, own, out=system.block(1))
    helpers.step_size.learn(record.estimated_reduction[0], record.amplification[0])
    helpers.estimates.rates[:] = record.estimated_reduction[0] ** (1 / estimates.used)
    return record
