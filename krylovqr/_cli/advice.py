"""What went wrong and what to try, in terms of flags where the library speaks of keywords."""

import re
from argparse import Namespace

from .. import Result, Status
from .._solvers.gmres.options import DEFAULT_RESTART


def explanation(result: Result, method: str, options: Namespace) -> str:
    """Why a solve did not converge."""
    dtype = result.x.dtype
    culprit = "matrix" if options.precond == "none" else f"matrix, or --precond {options.precond},"
    remedies = " or ".join(_remedies(method, options))
    match result.status:
        case Status.MAX_ITERATIONS:
            return f"It ran out of steps. Raise --maxiter, or try {remedies}."
        case Status.STALLED:
            return f"The residual stalled. Try {remedies}. If that fails, A may be singular."
        case Status.PRECISION_LIMIT:
            return f"The residual is down to the rounding error of {dtype}. Raise --rtol or --atol."
        case Status.SINGULAR:
            return f"The {culprit} appears to be singular in {dtype}: there may be no solution."
        case Status.NOT_POSITIVE_DEFINITE:
            return f"The {culprit} is not symmetric positive definite. Use --method gmres."
        case Status.NOT_FINITE:
            return f"The {culprit} produced NaN or Inf. Scale the system to the range of {dtype}."
    return result.message


def in_flags(failure: str) -> str:
    """What `krylovqr.solve` said."""
    failure = failure.replace(": pass one as M", "").replace("rtol or atol", "--rtol or --atol")
    failure = failure.replace("krylovqr.lstsq", "lstsq from Python")
    return failure.replace("Raise maxiter", "Raise --maxiter")


def _remedies(method: str, options: Namespace) -> list[str]:
    """What is stronger than this solve. Followed, the advice ends at ``--precond auto``."""
    stronger = {"none": "ilu", "jacobi": "ilu", "chebyshev": "ilu", "ilu": "lu"}
    if method != "gmres":
        stronger = {"none": "amg", "jacobi": "amg", "chebyshev": "amg"} if method == "cg" else {}
    remedies = ["--precond auto"]
    remedies += [f"--precond {stronger[options.precond]}"] if options.precond in stronger else []
    longer = f"a longer cycle than --restart {options.restart or DEFAULT_RESTART}"
    return remedies + [longer] * (method == "gmres")


def preconditioner_failure(name: str, error: Exception) -> str:
    """The cause, which is the library's first sentence, with advice of our own."""
    cause = re.sub(r"(in row \d+)", r"\1, counting from 0", str(error).partition(". ")[0])
    return f"{cause}. Try --precond {'auto' if name in ('ilu', 'lu') else 'ilu or auto'}"


def error_line(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if isinstance(error, MemoryError):
        advice = str(error).replace("`restart`", "--restart")
        return f"out of memory: {advice or 'lower --restart or --columns'}"
    return str(error)
