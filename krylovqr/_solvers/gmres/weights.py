"""The policy that weights the rows of a system, where their units would defeat M.

If A = D·A₀ and M = M₀·D⁻¹, then A·M = D·(A₀·M₀)·D⁻¹ is far from normal, and restarts stall on it.
With the weights W = D⁻¹, GMRES works on W·A·M·W⁻¹ = A₀·M₀.
"""

from typing import NamedTuple

import numpy as np

from ..._operators import Operator
from ..system import System

#: The row sizes to these powers undo units in the rows, and in the rows and columns alike.
POWERS = 1.0, 0.5
#: Weights cost a pass or two in each step, so they must shrink the operator by this factor.
LEAST_GAIN = 5


class Weights(NamedTuple):
    W: Operator
    inverse: Operator


def row_weights(system: System) -> Weights | None:
    """Those under which A·M magnifies a random vector least, if much less than under none."""
    space = system.space
    if system.M is None or system.row_sizes.spread < LEAST_GAIN**2:
        return None
    z = space.with_random_signs(space.backend.zeros((space.n, 1), system.B.dtype) + 1)
    AM, image = system.A.after(system.M), system.block(1)

    def size(operator: Operator) -> float:
        operator.apply(z, image)
        return float(space.norms(image)[0])

    bound, best = size(AM) / LEAST_GAIN, None
    if system.M.converges_fast and bound < np.sqrt(
        space.n_global
    ):  # A·M ≈ I is as small as it can be
        return None
    for power in POWERS:
        weights = Weights(system.row_scaling(-power), system.row_scaling(power))
        if (weighted := size(weights.W.after(AM.after(weights.inverse)))) < bound:
            bound, best = weighted, weights
    return best
