"""Block conjugate gradients."""

from ..iterate import Iterate
from ..lanczos import LanczosOptions, run_until_solved
from ..monitor import Monitor
from ..result import Status
from ..system import System
from .algorithm import ConjugateGradients
from .mixed import mixed_run


def cg(system: System[LanczosOptions], iterate: Iterate, monitor: Monitor) -> Status | None:
    return run_until_solved(ConjugateGradients, system, iterate, monitor, mixed_run)
