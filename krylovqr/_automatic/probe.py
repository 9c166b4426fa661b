"""Measures by how much the preconditioned residual understates the error.

An error e has the residual r = A·e, so ‖e‖ ≤ ‖(M·A)⁻¹‖·‖M·r‖. That factor is near 1 if M is a good
inverse, and huge if M misses a vector that A nearly annihilates, such as the level of a weakly
attached island. No residual shows such a vector, but a system with a known solution does. Solving
A·z = A·z₀ for a random z₀ leaves an error that can be seen, and that consists of what goes last:

    e = z₀;  repeat:  e −= solve(A·e)

All norms are maximum norms.
"""

import math
from typing import NamedTuple

import numpy as np

from .._backends import Tall
from .._solvers.system import System
from .refinement import CONTRACTION, MOST_ROUNDS, OVERSHOOT, Corrector
from .rounding import ROUNDOFFS

#: An iteration is probed until ‖e‖ is this small. A vector of which z₀ has less goes unseen.
RESOLVED = 3e-3
#: White noise of size NOISE·√n has a part of about NOISE / 3.5 along any vector, or more. So one
#: that is spread out evenly, which is the worst case, goes unseen in 2.5% of all draws.
NOISE = 1 / 3
#: Smaller systems get the noise of one with so many rows, which their first round removes anyway.
LEAST_ROWS = 100_000
#: A round that needs to find a hidden vector reduces the residual by this factor.
REDUCTION = 1e-5


class Probe(NamedTuple):
    """It holds for one A, M and precision, whatever the right-hand side."""

    amplification: float  # of ‖M·A·e‖ into ‖e‖, up to A's null space
    contraction: float  # ‖z₀ − M·A·z₀‖ if M is a factorization, and otherwise Inf
    sensitivity: float  # by about this share, rounding errors in a residual can move any x
    is_singular: bool  # whether a part of z₀ stayed because A annihilates it
    unresolved: float  # the size of any other part that stayed
    steps: int  # of the Krylov method


class _Round(NamedTuple):
    image: float  # ‖M·A·e‖ at its start
    move: float  # what it took from e
    was_stuck: bool  # whether the round before it left most of e


def probed(corrector: Corrector) -> Probe:
    system, noise = corrector.system, white_noise(corrector.system)
    if not corrector.is_direct:
        # Most hidden vectors keep one sign, or are favoured by M. Those get a part of size 1.
        e = _smoothed(corrector, noise)
        inverse_norm = _size(system, e)
        scale = NOISE * math.sqrt(max(system.space.n_global, LEAST_ROWS))
        system.space.backend.add(e, [(1 / (2 * inverse_norm or 1), e), (scale, noise)])
        e += 1
        return _by_krylov(corrector.aside(noise), e, OVERSHOOT * RESOLVED / scale, inverse_norm)

    e = 1 + noise
    resolved = np.sqrt(system.eps)
    e -= corrector.preconditioned(system.applied(system.A, e))
    if (contraction := _size(system, e)) <= resolved:
        return Probe(1, contraction, contraction, False, 0, 0)
    inverse_norm, is_singular = _size(system, _smoothed(corrector, noise)), False
    size, roundoffs = contraction, np.inf
    for _ in range(MOST_ROUNDS):
        e -= corrector.preconditioned(system.applied(system.A, e))
        last, size = size, _size(system, e)
        if not size <= CONTRACTION * last:
            r = system.applied(system.A, e)
            last, roundoffs = roundoffs, float(corrector.rounding.roundoffs(r, e)[0])
            if roundoffs <= ROUNDOFFS:
                size, is_singular = 0, True
            elif (level := _null_level(corrector, e)) is not None:
                e -= level
                size, is_singular = _size(system, e), True
            elif not roundoffs < CONTRACTION * last:
                break
        if size <= resolved:
            return Probe(1, contraction, system.eps * inverse_norm, is_singular, 0, 0)
    return _by_krylov(corrector.aside(noise), 1 + noise, REDUCTION, inverse_norm)


def white_noise(system: System) -> Tall:
    """A column that is uniform in ±1/2."""
    space = system.space
    return space.backend.uniform((space.n, 1), system.B.dtype, space.row_offset)


def _by_krylov(corrector: Corrector, e: Tall, reduction: float, inverse_norm: float) -> Probe:
    system, size = corrector.system, 1.0
    rounds: list[_Round] = []
    is_stuck, is_singular, image = False, False, np.inf
    r = system.applied(system.A, e)
    for _ in range(MOST_ROUNDS):
        d = corrector.solve(r, np.array([reduction]))
        e -= d
        rounds.append(_Round(image, _size(system, d), is_stuck))
        last, size, was_stuck = size, _size(system, e), is_stuck
        is_stuck = not size <= max(CONTRACTION * last, RESOLVED)
        r, image = _images(corrector, e)
        may_be_null = is_stuck and (was_stuck or image < CONTRACTION * size)
        if may_be_null and (level := _null_level(corrector, e)) is not None:
            e -= level
            size, is_singular, rounds = _size(system, e), True, []
            is_stuck = may_be_null = False
            r, image = _images(corrector, e)
        if size <= RESOLVED:
            break
        roundoffs = float(corrector.rounding.roundoffs(r, e)[0]) if may_be_null else np.inf
        if roundoffs <= ROUNDOFFS:
            size, is_singular = 0, True
            break
        if is_stuck and corrector.has_failed:
            break
        is_hidden = is_stuck and (was_stuck or image < RESOLVED * size)
        reduction = max(REDUCTION, 1 / roundoffs) if is_hidden else OVERSHOOT * RESOLVED / size

    amplification = _amplification(rounds, size, image, is_singular)
    sensitivity = system.eps * amplification * inverse_norm
    unresolved, steps = 0 if size <= RESOLVED else size, corrector.monitor.iterations
    return Probe(amplification, np.inf, sensitivity, is_singular, unresolved, steps)


def _amplification(rounds: list[_Round], size: float, image: float, is_singular: bool) -> float:
    """The largest ‖e‖ / ‖M·A·e‖. Up to the null space, ‖e‖ is the sum of the moves to come.

    A vector that M misses has an image between those before and after the round that removes it.
    The latter is the safe one, but the residuals of a singular system cannot fall that far.
    """
    ratios = [np.divide(size, image)]
    for before, move, was_stuck in reversed(rounds):
        size += move
        is_missed = was_stuck and before < RESOLVED * size and not is_singular
        ratios.append(np.divide(size, max(image, REDUCTION * before) if is_missed else before))
        image = before
    return float(np.nanmax([1, *ratios]))


def _null_level(corrector: Corrector, e: Tall) -> Tall | None:
    """The part of e along a null vector that is 1 where e is large, and 0 elsewhere.

    Most null vectors are such, and this spares iterating until A·e is rounding error.
    """
    system, space = corrector.system, corrector.system.space
    v = (abs(e) > _size(system, e) / 2).astype(e.dtype)
    if not (_size(system, v) and corrector.rounding.annihilates(v)[0]):
        return None
    return v * (space.inner(v, e, 1) / space.inner(v, v, 1)).item()


def _images(corrector: Corrector, e: Tall) -> tuple[Tall, float]:
    """A·e and ‖M·A·e‖."""
    system = corrector.system
    r = system.applied(system.A, e)
    return r, _size(system, corrector.preconditioned(r))


def _smoothed(corrector: Corrector, noise: Tall) -> Tall:
    """M·W⁻¹·noise, where W gives the rows of A norm 1."""
    system = corrector.system
    sizes = system.space.backend.asarray(system.row_sizes.sizes, noise.real.dtype)
    return corrector.preconditioned(noise * sizes[:, None])


def _size(system: System, x: Tall) -> float:
    return float(system.sizes(x)[0])
