"""Block conjugate gradients."""

from dataclasses import replace

from ..iterate import Iterate
from ..lanczos import LanczosOptions, run_until_solved
from ..monitor import Monitor
from ..result import Status
from ..system import System
from .algorithm import ConjugateGradients
from .bilinear import ConjugateOrthogonalGradients
from .mixed import mixed_run


def cg(system: System[LanczosOptions], iterate: Iterate, monitor: Monitor) -> Status | None:
    return run_until_solved(ConjugateGradients, system, iterate, monitor, mixed_run)


def cocg(system: System[LanczosOptions], iterate: Iterate, monitor: Monitor) -> Status | None:
    """For a complex symmetric A and M."""
    independent = replace(system, block_size=1)
    return run_until_solved(ConjugateOrthogonalGradients, independent, iterate, monitor)
