"""A system that is read, spread over the ranks and preconditioned, ready for any orthogonalizer."""

import time
import warnings
from argparse import Namespace
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg

from .. import (
    ConvergenceWarning,
    Result,
    Status,
    block_cg,
    block_gmres,
    block_minres,
    preconditioners,
)
from .._api.inverses import checked_inverse, solved
from .._api.operators import canonical_csr
from .._api.orthogonalizers import checked_orth
from .._automatic.inverse import Inverse
from .._automatic.plan import Plan
from .._matrix import Matrix
from .advice import preconditioner_failure
from .arguments import GMRES_ONLY
from .choice import Choice, choose
from .console import counted
from .files import check_outputs, read_system
from .ranks import Ranks

#: These see the couplings between ranks, which a better numbering makes fewer.
_ACROSS_RANKS = ("auto", "amg", "schur", "lu")


@dataclass(frozen=True)
class Run:
    """One solve. The residuals are true, and the history estimated; both are relative to ‖b‖."""

    result: Result
    seconds: float
    residuals: np.ndarray
    history: np.ndarray
    failure: str | None = None  # in `krylovqr.solve`'s words


class Job:
    def __init__(self, options: Namespace, ranks: Ranks) -> None:
        self.options, self.ranks = options, ranks
        A = B = x0 = facts = None
        is_planned = options.precond == "auto"
        if ranks.is_root:
            check_outputs(options)
            A, B, x0 = read_system(options)
            choice = None if is_planned else choose(Matrix(canonical_csr(A, "A")), options)
            facts = choice, np.array([scipy.linalg.norm(b) for b in B.T], float)
        self.choice, self.b_norms = ranks.broadcast(facts)
        self.cg_on_trial = (
            not is_planned and options.method == "auto" and self.choice.method == "cg"
        )
        self.A, self.B, self.x0 = ranks.scatter(A, B, x0, options.precond in _ACROSS_RANKS)

        self.plan: str | None = None
        start, self.precond = time.perf_counter(), options.precond
        self.inverse = self._planned() if is_planned else None
        self.M = None if is_planned else _preconditioner(self.precond, self.choice.method, self.A)
        self.setup_seconds = 0.0 if self.precond == "none" else time.perf_counter() - start

    def run(self, orth: str | None, *, progress: bool = False, measure: bool = False) -> Run:
        """If ``--method auto`` was wrong to choose CG, GMRES starts over with the steps left."""
        start, maxiter = time.perf_counter(), self.options.maxiter
        if self.inverse:
            method = None if orth is None else checked_orth(orth, self.options.seed)
            self.inverse.options = replace(self.inverse.options, orth=method, progress=progress)
            result, failure, plan, _ = solved(self.inverse, self.B, self.x0)
            self._follow(plan)
            return self._run(result, start, failure)
        result = self._solve(orth, maxiter, progress, measure)
        if self.cg_on_trial and result.status is Status.NOT_POSITIVE_DEFINITE:
            culprit = "the matrix" if self.M is None else "the matrix or its preconditioner"
            steps = counted(result.iterations, "step")
            self.choice = Choice("gmres", f"CG found in {steps} that {culprit} is not definite")
            steps_left = None if maxiter is None else maxiter - result.iterations
            result = self._solve(orth, steps_left, progress, measure)
        self.cg_on_trial = False
        return self._run(result, start)

    def relative(self, norms: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.where(norms == 0, 0, norms / self.b_norms)

    def _run(self, result: Result, start: float, failure: str | None = None) -> Run:
        residuals, history = self.relative(result.residual_norms), self.relative(result.history)
        return Run(result, time.perf_counter() - start, residuals, history, failure)

    def _planned(self) -> Inverse:
        flags = self.options
        given = {
            name: getattr(flags, name) for name in ("rtol", "atol", "method", "maxiter", "device")
        }
        inverse = checked_inverse(self.A, given | {"rng": flags.seed}, copy=False)
        inverse.set_up(len(self.b_norms))
        self._follow(inverse.plan)
        return inverse

    def _follow(self, plan: Plan | None) -> None:
        """Only a matrix of no rows has none."""
        self.plan = plan.sentence if plan else None
        self.choice = Choice(plan.method, plan.reason) if plan else Choice("gmres", "")
        self.precond = plan.preconditioner.name if plan else "none"

    def _solve(
        self, orth: str | None, maxiter: int | None, progress: bool, measure: bool
    ) -> Result:
        names = "rtol", "atol", "block_size", "device", *GMRES_ONLY
        given = {name: getattr(self.options, name) for name in names}
        given |= {"orth": orth, "maxiter": maxiter, "progress": progress, "rng": self.options.seed}
        keywords = {name: value for name, value in given.items() if value is not None}
        system = self.A, self.B, self.x0
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            if self.choice.method != "gmres":
                solver = block_cg if self.choice.method == "cg" else block_minres
                return solver(*system, M=self.M, **keywords)
            # A comparison times the same arithmetic whose orthogonality it measures.
            keywords["mixed_precision"] = self.options.command != "compare"
            return block_gmres(*system, M=self.M, measure_orthogonality=measure, **keywords)


def _preconditioner(name: str, method: str, A: Any) -> Any:
    keywords = {"amg": {"coupled": True}, "schur": {"triangular": method == "gmres"}}.get(name, {})
    try:
        return None if name == "none" else getattr(preconditioners, name)(A, **keywords)
    except np.linalg.LinAlgError as error:
        raise ValueError(preconditioner_failure(name, error)) from error
