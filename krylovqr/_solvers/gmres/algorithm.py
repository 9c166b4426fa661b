"""One cycle of block GMRES, s steps at a time. With s = 1 and one group it is the textbook's.

    Q₁, g = qr(r)
    repeat:  K = [p₁(A)·Qⱼ, …, pₛ(A)·Qⱼ];  orthogonalize K, so that A·Q[:-1] = Q·H
    y = argmin ‖g − H·y‖;  x += Q[:-1]·y

A stands for the preconditioned operator. Harmonic Ritz vectors may be kept for the next cycle, in
which they come before Q₁ (GMRES-DR; Morgan, 2002 and 2005).
"""

from dataclasses import dataclass

import numpy as np

from ..._backends import Small, Tall
from ..._space import divisors
from ..._space.small import column_norms
from .arnoldi import Arnoldi
from .deflation import Deflation, Kept, harmonic_space
from .estimates import Estimates
from .polynomials import Polynomials
from .preconditioned import Preconditioned, Residual
from .step_size import StepSize


@dataclass(frozen=True)
class Cycle:
    """What happened. The arrays have an entry for each column."""

    target_reduction: np.ndarray  # the factor by which the residual was to fall
    estimated_reduction: np.ndarray  # the factor by which the residual should have fallen
    singular: np.ndarray  # whether H was too near singular for all of it to be used
    amplification: np.ndarray  # ‖H‖·‖y‖
    condition: float  # of the vectors that A was applied to
    size: float  # H's largest entry
    orthogonality_loss: float | None
    kept: Kept | None


@dataclass(frozen=True)
class Helpers:
    """They outlast a cycle, with what they have learned of the operator."""

    step_size: StepSize
    polynomials: Polynomials
    estimates: Estimates
    deflation: Deflation
    measures_orthogonality: bool


def cycle(
    A: Preconditioned,
    arnoldi: Arnoldi,
    x: Tall,
    r: Residual,
    kept: Kept | None,
    cautious: bool,
    helpers: Helpers,
    out: Tall,
) -> Cycle:
    """Write to ``out`` an x whose residual is smaller. `LeastSquares` explains ``cautious``."""
    step_size, polynomials, estimates = helpers.step_size, helpers.polynomials, helpers.estimates

    arnoldi.start(r.block, r.norms, kept, cautious, scratch=out)  # r = Q·g
    step_size.start_cycle(estimates.target_reduction.min())
    while not estimates.is_finished:
        s = step_size.choose(estimates.outlook(arnoldi), polynomials)
        coefficients = polynomials.coefficients(s)
        A.generate(*arnoldi.room(s), coefficients)  # K[j+1] = (α·A + β)·K[j] + γ·K[j−1]
        growth = arnoldi.extend(coefficients, step_size.limit)  # A·Q[:-1] = Q·H
        step_size.observe(growth)
        polynomials.observe(growth, arnoldi)
        estimates.observe(growth, arnoldi, A)  # min ‖g − H·y‖ after each step

    y, estimated_reduction, singular = arnoldi.least_squares.solve(estimates.used * arnoldi.b)
    target_reduction = estimates.final_target_reduction
    amplification = arnoldi.least_squares.amplification(y)
    loss = arnoldi.orthogonality_loss() if helpers.measures_orthogonality else None
    blocks = helpers.deflation.blocks_to_keep(estimates.used, target_reduction, estimated_reduction)

    def vectors_to_keep() -> Kept:
        unfinished = (estimated_reduction > target_reduction) & ~singular
        usable = unfinished.reshape(-1, arnoldi.b).any(axis=1)
        return harmonic_space(arnoldi.H, arnoldi.small_residual(y), usable, blocks)

    unit_y, lengths = _in_range(y)
    scales = lengths * r.norms * np.isfinite(target_reduction)
    kept = arnoldi.conclude(
        unit_y,
        lambda step: A.update(x, step, scales, out, scratch=r.block),  # x + M·Q[:-1]·y
        vectors_to_keep if blocks else None,
    )
    helpers.deflation.observe(kept)
    size = float(np.abs(arnoldi.H).max())
    reductions = target_reduction, estimated_reduction
    return Cycle(*reductions, singular, amplification, step_size.worst, size, loss, kept)


def _in_range(y: Small) -> tuple[Small, np.ndarray]:
    """y with columns of about norm 1, so that Q·y cannot overflow; and their lengths."""
    lengths = divisors(column_norms(y), y.dtype)
    return y / lengths[:, None, :], lengths.ravel()
