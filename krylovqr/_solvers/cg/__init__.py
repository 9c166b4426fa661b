"""Block conjugate gradients."""

from dataclasses import replace

from ..iterate import Iterate
from ..lanczos import LanczosOptions, Restarts
from ..monitor import Monitor
from ..result import Status
from ..system import System
from .algorithm import ConjugateGradients
from .bilinear import ConjugateOrthogonalGradients
from .mixed import StagedGradients, in_single_precision


def cg(system: System[LanczosOptions], iterate: Iterate, monitor: Monitor) -> Status | None:
    restarts = Restarts(system, iterate, monitor)
    if lowered := in_single_precision(system, iterate.open.sum(), restarts.b, monitor.steps_left):
        restarts.attempt(StagedGradients, lowered)
    return restarts.until_solved(ConjugateGradients)


def cocg(system: System[LanczosOptions], iterate: Iterate, monitor: Monitor) -> Status | None:
    """For a complex symmetric A and M."""
    independent = replace(system, block_size=1)
    return Restarts(independent, iterate, monitor).until_solved(ConjugateOrthogonalGradients)
