"""Block MINRES."""

from ..iterate import Iterate
from ..lanczos import LanczosOptions, run_until_solved
from ..monitor import Monitor
from ..result import Status
from ..system import System
from .algorithm import MinimalResiduals


def minres(system: System[LanczosOptions], iterate: Iterate, monitor: Monitor) -> Status | None:
    return run_until_solved(MinimalResiduals, system, iterate, monitor)
