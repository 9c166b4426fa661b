"""Runs one plan on one system, and gives a verdict on the answer."""

import functools
import math
import weakref
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._backends import Tall
from .._matrix import Matrix
from .._operators import LinearMap, MatrixFree
from .._solvers import driver
from .._solvers.result import Result, Status
from .._solvers.system import System
from .accuracy import Answer, Verdict, with_small_error, with_small_residual
from .budget import EarlyAbort, WorkBudget
from .inconsistency import Inconsistency, evident_inconsistency, inconsistency_along, null_vector
from .krylov import run_krylov
from .options import Options, default_tolerances
from .plan import Plan
from .probe import Probe, probed
from .refinement import Approximation, Corrector

T = TypeVar("T")

#: A correction may take this many times the steps of the first run, or the usual ones. Those are
#: about STRONG_STEPS with a strong M, and WEAK_STEPS·√n more with a weak one.
PATIENCE, STRONG_STEPS, WEAK_STEPS = 10, 30, 3
#: A Krylov method around factors has found what they lack within so many steps, or never will.
STEPS_AROUND_FACTORS = 60


class Outcome(NamedTuple):
    result: Result
    verdict: Verdict
    error: float = 0  # the largest relative one, wherever that may call for a warning
    is_singular: bool = False  # whether A was seen to annihilate a vector
    inconsistency: Inconsistency | None = None


class Findings:
    """What attempts with one M have learned, whatever the right-hand side. It stays with that M."""

    def __init__(self) -> None:
        self.known: dict[tuple, Any] = {}

    def of(self, system: System, name: Hashable, find: Callable[[], T]) -> T:
        key = name, weakref.ref(system.matrix), system.B.dtype, system.space.backend
        if key not in self.known:  # threads that race here only repeat the work
            self.known[key] = find()
        return self.known[key]


def equipped(system: System, plan: Plan, M: LinearMap | None, options: Options) -> System:
    """The system with the plan's M. A given M is bound already."""
    if plan.method != "gmres":
        driver.require_fit_for_lanczos(plan.method.upper(), M)
    system = system.with_preconditioner(M) if options.given_M is None else system
    is_brief = plan.is_direct or system.B.shape[1] == 1
    if options.solves == 1 and is_brief and system.M and system.M.converges_fast:
        return replace(system, A=system.A.for_few_steps(), M=system.M.for_few_steps())
    return system


@dataclass
class Attempt:
    system: System  # `equipped`
    plan: Plan
    M: LinearMap | None
    is_direct: bool  # whether M is a factorization of this A, or of one very near it
    findings: Findings
    options: Options
    monitor: EarlyAbort
    budget: WorkBudget | None
    is_singular: bool = field(default=False, init=False)

    def run(self, search_pays: Callable[[], bool]) -> Outcome:
        """An iteration that is aborted looks for a null vector only if ``search_pays``."""
        system = self.system
        with system.space.reductions.together(), np.errstate(all="ignore"):
            self.monitor.begin(system, None)
            result, answer = self._answer()
            is_alarming = answer.error > default_tolerances(system.B.dtype).warning
            if answer.verdict is Verdict.SOLVED and result.converged and not is_alarming:
                return Outcome(result, Verdict.SOLVED, answer.error, self.is_singular)

            proof = evident_inconsistency(system)
            is_cut_short = answer.verdict is Verdict.FAILED and self.monitor.is_interrupted
            searches = not proof and (self.is_direct or not is_cut_short or search_pays())
            if searches and (y := self._left_null_vector()) is not None:
                proof = inconsistency_along(system, y)
                if not self.is_singular and result.converged:  # the error is in the null space
                    answer = answer._replace(error=0)
                self.is_singular = True
            if proof:
                result = self._without_blow_ups(result, Status.SINGULAR)
                return Outcome(result, Verdict.HOPELESS, 0, True, proof)
            return Outcome(result, answer.verdict, answer.error, self.is_singular)

    def _answer(self) -> tuple[Result, Answer]:
        system, monitor, corrector = self.system, self.monitor, self._corrector(self.system)
        if self.is_direct and monitor.steps_left and system.b_norms.any():
            first = self._passing_guess(corrector)
        else:
            before, result = monitor.iterations, corrector.krylov(system, monitor)
            is_usable = result.status in (Status.CONVERGED, Status.PRECISION_LIMIT)
            is_stuck = result.status in (Status.STALLED, Status.SINGULAR) and monitor.steps_left
            may_go_on = is_stuck and self.options.bounds_error and corrector.equilibrates
            if not ((is_usable or may_go_on) and system.b_norms.any()):
                verdict = Verdict.SOLVED if is_usable else Verdict.FAILED
                return result, Answer(result.x, result.residual_norms, verdict)
            X, steps = result.x, monitor.iterations - before
            first = Approximation(X, system.residual(X, system.B), result.residual_norms)
            corrector.most_steps = max(corrector.most_steps, PATIENCE * steps)

        if self.options.bounds_error:
            probe = self._probe(corrector)
            answer = with_small_error(corrector, first, probe)
            is_excused = probe.steps >= system.maxiter or not isinstance(system.matrix, Matrix)
            if not is_excused:  # the method has failed to recover a known solution
                answer = answer._replace(error=max(answer.error, probe.unresolved))
        else:
            answer = self._lenient(with_small_residual(corrector, first))
        return self._result(answer), answer

    def _corrector(self, system: System) -> Corrector:
        krylov = functools.partial(run_krylov, self.plan, self.options, self.budget)
        is_strong, side = system.M and system.M.converges_fast, math.isqrt(system.space.n_global)
        usual = STRONG_STEPS + (0 if is_strong else WEAK_STEPS * side)
        steps = STEPS_AROUND_FACTORS if self.is_direct else PATIENCE * usual
        needs_symmetry = self.plan.method != "gmres"
        return Corrector(system, krylov, self.monitor, self.is_direct, needs_symmetry, steps)

    def _passing_guess(self, corrector: Corrector) -> Approximation | None:
        """Any other is of no use to factors."""
        system, monitor, guess = self.system, self.monitor, None
        if system.x0 is not None:
            is_loaded = system.space.backend.asarray(system.b_norms > 0, system.B.dtype)
            guess = corrector.measured(system.x0 * is_loaded)
        monitor.start(np.append(guess.norms if guess else system.b_norms, 0))
        return guess if guess and (guess.norms <= system.targets).all() else None

    def _probe(self, corrector: Corrector) -> Probe:
        name = "probe", self.plan.method
        probe = self.findings.of(self.system, name, lambda: probed(corrector))
        self.is_singular = probe.is_singular
        if probe.is_singular and not self.is_direct:  # a correction may have no solution
            corrector.most_steps = min(corrector.most_steps, 2 * probe.steps + STRONG_STEPS)
        if probe.unresolved and self.is_direct:  # the method has had its chance with these factors
            corrector.most_steps = 0
        return probe

    def _lenient(self, answer: Answer) -> Answer:
        """Without an ``rtol``, a small residual that is only rounding error passes."""
        system = self.system
        if answer.verdict is not Verdict.HOPELESS or self.options.rtol is not None:
            return answer
        bounds = default_tolerances(system.B.dtype).at_rounding_level * system.b_norms
        passes = (answer.norms <= np.maximum(bounds, system.targets)).all()
        return answer._replace(verdict=Verdict.SOLVED) if passes else answer

    def _left_null_vector(self) -> Tall | None:
        """A user's operator need not have an adjoint, so none is asked for."""
        system, A, M = self.system, self.system.matrix, self.M
        if isinstance(A, Matrix):
            is_hermitian = A.symmetry == "hermitian"
        elif not (is_hermitian := self.plan.method in ("cg", "minres")):
            return None

        def search() -> Tall | None:
            adjoint = system
            if not is_hermitian:
                MH = None if M is None or isinstance(M, MatrixFree) else M.adjoint()
                adjoint = system.with_matrix(A.adjoint()).with_preconditioner(MH)
            return null_vector(self._corrector(adjoint).aside(system.B[:, :1].copy()))

        return self.findings.of(system, ("null vector", self.plan.method), search)

    def _result(self, answer: Answer) -> Result:
        system, monitor, norms = self.system, self.monitor, answer.norms
        passes = (norms <= system.targets).all()
        if answer.verdict is not Verdict.FAILED:
            status = Status.CONVERGED if passes else Status.PRECISION_LIMIT
        elif not np.isfinite(norms).all():
            status = Status.NOT_FINITE
        elif not monitor.steps_left:
            status = Status.MAX_ITERATIONS
        else:
            status = Status.SINGULAR if self.is_singular else Status.STALLED
        result = driver.result_of(system, monitor, answer.X, norms, status)
        if answer.verdict is not Verdict.FAILED:
            return result
        if passes:
            return replace(result, message="Large rows hide others, which stay unsolved.")
        return self._without_blow_ups(result, status)

    def _without_blow_ups(self, result: Result, status: Status) -> Result:
        """With zeros in the columns whose residual is larger than b, or is only rounding error."""
        system, X, norms = self.system, result.x, result.residual_norms.copy()
        is_noise = (norms > system.targets) & ~(system.rounding_level(X) < norms / 10)
        for column in np.flatnonzero(is_noise | ~(norms <= system.b_norms)).tolist():
            X[:, column], norms[column] = 0, system.b_norms[column]
        return driver.result_of(system, self.monitor, X, norms, status)
