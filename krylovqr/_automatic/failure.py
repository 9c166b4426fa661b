"""What a user is told of a solve that has failed, or whose answer is inaccurate."""

from typing import Any

import numpy as np

from .._solvers.result import Status
from .accuracy import Verdict
from .attempt import Outcome
from .options import Options, default_tolerances

ADVICE_IF_INCONSISTENT = (
    "A boundary condition may be missing; for a least-squares solution, use krylovqr.lstsq."
)


class ConvergenceError(np.linalg.LinAlgError):
    """A column is unsolved, or an eigenpair has not converged. The message says what was tried.

    Attributes
    ----------
    result : Result or Eigenpairs
        With the best ``x`` or the best pairs that were found, and their residual norms.
    """

    def __init__(self, message: str, result: Any) -> None:
        super().__init__(message)
        self.result = result

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.args[0], self.result), vars(self)


def cause(outcome: Outcome, is_direct: bool, options: Options) -> str:
    """Of a failure. The named solvers' advice, to use `solve`, would lead in a circle."""
    result, proof = outcome.result, outcome.inconsistency
    what = result.message.partition(". ")[0].rstrip(".")
    if proof:
        rows = f"{proof.rows:,} of its rows are linearly dependent"
        precision = f"In {result.x.dtype} precision " if result.x.dtype.char in "fF" else ""
        return (
            f"{precision}A is singular, and the system is inconsistent: "
            f"{rows if proof.rows > 1 else 'a row is zero'}, and B does not match, so no x has a "
            f"relative residual under {proof.least_residual:.1e}. {ADVICE_IF_INCONSISTENT}"
        )
    if result.status is Status.MAX_ITERATIONS and options.maxiter is not None:
        return f"{what}. Raise maxiter."
    if result.status in (Status.PRECISION_LIMIT, Status.NOT_POSITIVE_DEFINITE, Status.NOT_FINITE):
        return result.message
    if outcome.is_singular or result.status is Status.SINGULAR:
        return f"A seems singular, and the system may be inconsistent. {ADVICE_IF_INCONSISTENT}"
    if is_direct:
        return f"A is too ill-conditioned for its factors to be refined in {result.x.dtype}."
    return f"{what}. It needs a preconditioner made for this problem: pass one as M."


def warning(outcome: Outcome) -> str | None:
    """For an answer that is returned, if it probably has few correct digits."""
    dtype = outcome.result.x.dtype
    if outcome.error <= default_tolerances(dtype).warning:
        return None
    size = f"of about {outcome.error:.0e}" if outcome.error < 1 else "as large as x itself"
    if outcome.verdict is Verdict.SOLVED or outcome.is_singular:
        return f"A is ill-conditioned: in {dtype}, rounding can cause a relative error {size}."
    return (
        f"The residual is small, but A is ill-conditioned, and x may have a relative error {size}. "
        "Allow more steps, or use a stronger preconditioner M, such as 'lu'."
    )
