"""When an answer is good enough, and refinement until it is.

By default the error counts, which is estimated as ‖M·r‖ times the amplification that a probe has
measured. With a tolerance that the user gives, the residual counts, in small rows as in large ones.
"""

import enum
from typing import NamedTuple

import numpy as np

from .._backends import Tall
from .._solvers.hidden_rows import Equilibrated, hidden_residual
from .._solvers.system import System
from .._solvers.watchdog import REAL_GAIN
from .options import default_tolerances
from .probe import Probe
from .refinement import Approximation, Corrector, polished, refined, substituted
from .rounding import ROUNDOFFS, relative

#: An error is taken to be this many times its estimate, since a probe gives only a lower bound.
SAFETY = 3
#: One random sample understates a norm by this factor in a tenth of all cases, by its square in 1%.
SPREAD = 10
#: Small rows count as hidden if their backward error is this many times the tolerance.
HIDDEN = 10
#: Rounding errors in a sum are typically this share of eps·Σ|terms|.
TYPICAL_ROUNDING = 1 / 4


class Verdict(enum.Enum):
    SOLVED = enum.auto()
    #: X passes the test of its residual, or is backward stable, but its error may be too large.
    #: It is returned unless a plan with a better M vouches for another.
    DOUBTFUL = enum.auto()
    #: Another plan may succeed. If this one was direct, its factors are too inexact.
    FAILED = enum.auto()
    #: None can: the system is inconsistent, or a given tolerance is below the rounding level.
    HOPELESS = enum.auto()


class Answer(NamedTuple):
    X: Tall
    norms: np.ndarray  # of its true residual
    verdict: Verdict
    error: float = 0  # the largest relative one, wherever that may call for a warning


def with_small_residual(corrector: Corrector, first: Approximation | None) -> Answer:
    """For a given ``rtol`` or ``atol``. Factors use the ``first`` X only if it passes."""
    if first is None or (corrector.is_direct and _hidden(corrector.system, first)):
        first, _ = substituted(corrector, lambda step, D: 0)
    best, is_reached = _small_in_all_rows(corrector, first)
    is_solved = is_reached and (best.norms <= corrector.system.targets).all()
    if is_solved or not _is_backward_stable(corrector, best).all():
        return Answer(best.X, best.norms, Verdict.SOLVED if is_solved else Verdict.FAILED)
    return Answer(best.X, best.norms, Verdict.HOPELESS)


def with_small_error(corrector: Corrector, first: Approximation | None, probe: Probe) -> Answer:
    """For the default tolerance. Factors use the ``first`` X only if it passes."""
    system, tolerances = corrector.system, default_tolerances(corrector.system.B.dtype)
    if probe.is_singular and corrector.is_direct:
        return _with_singular_factors(corrector, first, probe)

    def excess_after(step: Approximation, D: Tall) -> np.ndarray | float:
        """A substitution leaves (I − M·A)·e of the error e ≈ D."""
        share = min(SPREAD * probe.contraction, SAFETY * probe.amplification) / tolerances.error
        return share if D is step.X else share * relative(system.sizes(D), system.sizes(step.X))

    def excess(X: Tall, R: Tall) -> np.ndarray:
        errors = SAFETY * relative(_bounds(corrector, probe, R), system.sizes(X))
        return np.maximum(errors / tolerances.error, _residual_excess(system, R))

    if first is None or (corrector.is_direct and (excess(first.X, first.R) > 1).any()):
        best, is_reached = substituted(corrector, excess_after)
    else:
        best, is_reached = first, corrector.is_direct
    if not (is_reached and _passes_or_is_stable(corrector, best)):
        first = best
        best, is_reached = polished(corrector, first, excess)
        # On a singular system, corrections can blow X up along the null space.
        is_reached &= not probe.is_singular or bool((best.norms <= system.targets).all())
        if not (is_reached or _is_usable(corrector, best)):
            if best is first or not _is_usable(corrector, first):
                return Answer(best.X, best.norms, Verdict.FAILED)
            best = first
        if probe.is_singular and not is_reached and (best.norms <= system.targets).all():
            is_reached = bool(_is_backward_stable(corrector, best).all())

    is_sensitive = SPREAD**2 * probe.sensitivity > tolerances.warning
    error = _error(corrector, probe, best) if is_sensitive or not is_reached else 0
    has_poor_factors = corrector.is_direct and probe.steps and error > tolerances.warning
    is_solved = is_reached and not (probe.unresolved or has_poor_factors)
    return Answer(best.X, best.norms, Verdict.SOLVED if is_solved else Verdict.DOUBTFUL, error)


def _with_singular_factors(
    corrector: Corrector, first: Approximation | None, probe: Probe
) -> Answer:
    """M·r is mostly null space, and says nothing. So this aims at a backward-stable X.

    The error is then the share of B that is lost in rounding A·X, which is all of it if X blew up.
    """
    system, rounding = corrector.system, corrector.rounding

    def excess_after(step: Approximation, _: Tall) -> np.ndarray:
        return rounding.roundoffs(step.R, step.X) / ROUNDOFFS

    if first is None or not _is_backward_stable(corrector, first).all():
        first, _ = substituted(corrector, excess_after)
    best, _ = _small_in_all_rows(corrector, first)
    if not _is_usable(corrector, best):
        return Answer(best.X, best.norms, Verdict.FAILED)
    error = system.eps * float(rounding.ratios(rounding.terms(best.X), system.B).max())
    is_solved = (
        (best.norms <= system.targets).all()
        and error <= default_tolerances(system.B.dtype).error
        and (not probe.steps or _is_backward_stable(corrector, best).all())
    )
    return Answer(best.X, best.norms, Verdict.SOLVED if is_solved else Verdict.DOUBTFUL, error)


def _small_in_all_rows(corrector: Corrector, first: Approximation) -> tuple[Approximation, bool]:
    """Refined until the residual passes with the rows as they are, and scaled to norm 1."""
    system, space = corrector.system, corrector.system.space
    if (hidden := _hidden(system, first)) is None and _passes_or_is_stable(corrector, first):
        return first, True

    def excess(X: Tall, R: Tall) -> np.ndarray:
        if hidden is None:
            return _residual_excess(system, R)
        asked = system.targets / system.b_norms
        goals = np.fmax(asked * hidden.b_norms, ROUNDOFFS * system.eps * space.norms(X))
        over = relative(space.norms(corrector.rounding.weighted(R)), goals)
        return np.maximum(over, _residual_excess(system, R))

    best, is_reached = polished(corrector, first, excess)
    return best, is_reached or (hidden is None and _hidden(system, best) is None)


def _error(corrector: Corrector, probe: Probe, best: Approximation) -> float:
    """The largest relative error, from the true residual and from one made of rounding errors.

    The first can be small by luck. A bound that would alarm is replaced by the error itself, if
    the method can solve for that.
    """
    system, rounding, sizes = corrector.system, corrector.rounding, corrector.system.sizes(best.X)
    alarming = default_tolerances(system.B.dtype).warning * sizes
    noise = system.space.with_random_signs(rounding.terms(best.X), TYPICAL_ROUNDING * system.eps)
    may_solve = probe.steps and not (probe.unresolved or probe.is_singular)

    def excess(E: Tall, R: Tall) -> np.ndarray:
        return relative(
            _bounds(corrector, probe, R), REAL_GAIN * np.fmax(system.sizes(E), alarming)
        )

    def errors(R: Tall) -> np.ndarray:
        bounds = _bounds(corrector, probe, R)
        if not (may_solve and (bounds > alarming).any()):
            return bounds
        E, is_reached = refined(corrector.aside(R), 0 * R, R, excess)
        return system.sizes(E) if is_reached else bounds

    return float(relative(np.maximum(errors(best.R), errors(noise)), sizes).max())


def _bounds(corrector: Corrector, probe: Probe, R: Tall) -> np.ndarray:
    """Of the errors whose residual is R."""
    return probe.amplification * corrector.system.sizes(corrector.preconditioned(R))


def _residual_excess(system: System, R: Tall) -> np.ndarray:
    goals = np.maximum(system.targets, system.eps * system.b_norms / ROUNDOFFS)
    return relative(system.space.norms(R), goals)


def _hidden(system: System, best: Approximation) -> Equilibrated | None:
    allowed = HIDDEN * np.maximum(system.targets / system.b_norms, system.eps)
    return hidden_residual(system, best.X, best.norms, allowed)


def _is_backward_stable(corrector: Corrector, best: Approximation) -> np.ndarray:
    return corrector.rounding.roundoffs(best.R, best.X) <= ROUNDOFFS


def _passes_or_is_stable(corrector: Corrector, best: Approximation) -> bool:
    passes = best.norms <= corrector.system.targets
    return bool(passes.all() or (passes | _is_backward_stable(corrector, best)).all())


def _is_usable(corrector: Corrector, best: Approximation) -> bool:
    return _passes_or_is_stable(corrector, best) and _hidden(corrector.system, best) is None
