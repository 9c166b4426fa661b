"""A system that is read, spread over the ranks and preconditioned, ready for any orthogonalizer."""

import time
import warnings
from argparse import Namespace
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg

from .. import ConvergenceWarning, Result, Status, block_cg, block_gmres
from .advice import preconditioner_failure
from .arguments import GMRES_ONLY
from .choice import Choice, choose
from .console import counted
from .files import check_outputs, read_system
from .ranks import Ranks


@dataclass(frozen=True)
class Run:
    """One solve. The residuals are true, and the history estimated; both are relative to ‖b‖."""

    result: Result
    seconds: float
    residuals: np.ndarray
    history: np.ndarray


class Job:
    def __init__(self, options: Namespace, ranks: Ranks) -> None:
        self.options, self.ranks = options, ranks
        A = B = x0 = facts = None
        if ranks.is_root:
            check_outputs(options)
            A, B, x0 = read_system(options)
            facts = choose(A, options), np.array([scipy.linalg.norm(b) for b in B.T], float)
        self.choice, self.b_norms = ranks.broadcast(facts)
        self.cg_on_trial = options.method == "auto" and self.choice.method == "cg"
        self.A, self.B, self.x0 = ranks.scatter(A, B, x0)
        self.M, self.setup_seconds = _preconditioner(options.precond, self.A)

    def run(self, orth: str | None, *, progress: bool = False, measure: bool = False) -> Run:
        """If ``--method auto`` was wrong to choose CG, GMRES starts over with the steps left."""
        start, maxiter = time.perf_counter(), self.options.maxiter
        result = self._solve(orth, maxiter, progress, measure)
        if self.cg_on_trial and result.status is Status.NOT_POSITIVE_DEFINITE:
            culprit = "the matrix" if self.M is None else "the matrix or its preconditioner"
            steps = counted(result.iterations, "step")
            self.choice = Choice("gmres", f"CG found in {steps} that {culprit} is not definite")
            steps_left = None if maxiter is None else maxiter - result.iterations
            result = self._solve(orth, steps_left, progress, measure)
        seconds, self.cg_on_trial = time.perf_counter() - start, False
        return Run(result, seconds, *map(self.relative, (result.residual_norms, result.history)))

    def relative(self, norms: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.where(norms == 0, 0, norms / self.b_norms)

    def _solve(
        self, orth: str | None, maxiter: int | None, progress: bool, measure: bool
    ) -> Result:
        names = "rtol", "atol", "block_size", "device", *GMRES_ONLY
        given = {name: getattr(self.options, name) for name in names}
        given |= {"orth": orth, "maxiter": maxiter, "progress": progress, "rng": self.options.seed}
        keywords = {name: value for name, value in given.items() if value is not None}
        system = self.A, self.B, self.x0
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            if self.choice.method == "cg":
                return block_cg(*system, M=self.M, **keywords)
            # A comparison times the same arithmetic whose orthogonality it measures.
            keywords["mixed_precision"] = self.options.command != "compare"
            return block_gmres(*system, M=self.M, measure_orthogonality=measure, **keywords)


def _preconditioner(name: str, A: Any) -> tuple[Any, float]:
    """M, and the seconds that it took to build."""
    if name == "none":
        return None, 0.0
    from .. import preconditioners

    start = time.perf_counter()
    try:
        return getattr(preconditioners, name)(A), time.perf_counter() - start
    except np.linalg.LinAlgError as error:
        raise ValueError(preconditioner_failure(name, error)) from error
