"""Block MINRES."""

from ..iterate import Iterate
from ..lanczos import LanczosOptions, Restarts
from ..monitor import Monitor
from ..result import Status
from ..system import System
from .algorithm import MinimalResiduals


def minres(system: System[LanczosOptions], iterate: Iterate, monitor: Monitor) -> Status | None:
    return Restarts(system, iterate, monitor).until_solved(MinimalResiduals)
