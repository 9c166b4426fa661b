"""What `solve` and `compare` both tell, as lines for people and as JSON for scripts."""

import json
import math
from dataclasses import asdict
from typing import Any

from .. import __version__
from .advice import explanation, in_flags
from .console import counted
from .job import Job, Run


def line(label: str, text: str) -> str:
    return f"{label:16}{text}"


def heading(job: Job) -> list[str]:
    options, n = job.options, job.A.shape[0]
    columns = counted(len(job.b_norms), "column")
    source = f"from {options.rhs}" if options.rhs else "made at random, as there is no --rhs"
    place = options.device + f", {job.ranks.size} MPI ranks" * (job.ranks.size > 1)
    setup = f", set up in {duration(job.setup_seconds)}" * (job.precond != "none")
    return [
        line("Matrix", f"{options.matrix}: {n:,} x {n:,}, {job.A.nnz:,} stored, {job.A.dtype}"),
        line("Right-hand side", f"{columns} {source}"),
        line("Device", place),
        line("Set-up", duration(job.setup_seconds))
        if job.plan
        else line("Preconditioner", job.precond + setup),
        method_line(job),
    ]


def method_line(job: Job) -> str:
    if job.plan:
        return line("Plan", job.plan)
    method, reason = job.choice
    return line("Method", method.upper() + f", because {reason}" * bool(reason))


def duration(seconds: float) -> str:
    return f"{seconds:.{3 if seconds < 1 else 2 if seconds < 100 else 0}f} s"


def message(job: Job, run: Run) -> str:
    if run.result.converged:
        return "Solved."
    if run.failure:
        return f"Not converged. {in_flags(run.failure)}"
    return f"Not converged. {explanation(run.result, job.choice.method, job.options)}"


def job_fields(job: Job) -> dict[str, Any]:
    options = job.options
    return {
        "version": __version__,
        "matrix": options.matrix,
        "rows": job.A.shape[0],
        "entries": int(job.A.nnz),
        "rhs": options.rhs,
        "columns": len(job.b_norms),
        "method": job.choice.method,
        "reason": job.choice.reason or None,
        "precond": job.precond,
        "plan": job.plan,
        "rtol": options.rtol,
        "atol": options.atol,
        "seed": options.seed,
        "device": options.device,
        "ranks": job.ranks.size,
        "setup_seconds": job.setup_seconds,
    }


def run_fields(job: Job, run: Run) -> dict[str, Any]:
    result = run.result
    return {
        "converged": result.converged,
        "info": result.info,
        "status": result.status.value,
        "message": message(job, run),
        "iterations": result.iterations,
        "seconds": run.seconds,
        "dtype": str(result.x.dtype),
        "residual_norms": result.residual_norms,
        "relative_residuals": run.residuals,
        "stats": asdict(result.stats),
    }


def as_json(fields: dict[str, Any]) -> str:
    return json.dumps(_strict(fields), allow_nan=False)


def _strict(value: Any) -> Any:
    """Plain Python values, with null for the NaN and Inf that JSON lacks."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
