"""``krylovqr compare``."""

import sys
from argparse import Namespace
from dataclasses import replace

from .._orth.named import SAFE_METHODS
from . import plot, report
from .console import say
from .job import Job, Run
from .ranks import Ranks

_ROW = "{:14}{:>10}{:>8}{:>4}{:>11}{:>23}{:>10}  {}"
_TITLES = "orthogonalizer", "time", "steps", "s", "fallbacks", "loss of orthogonality", "residual"


def compare(options: Namespace, ranks: Ranks) -> bool:
    """Returns whether the solve converged with every orthogonalizer."""
    tell = (lambda *lines: None) if options.json else say
    job = Job(options, ranks)
    if job.cg_on_trial or job.inverse:  # settle the method first, so that all rows have the same
        job.run(None, progress=sys.stderr.isatty())
    tell(*report.heading(job), "", _ROW.format(*_TITLES, "result"))

    runs = {}
    for orth in SAFE_METHODS:
        runs[orth] = _measure(job, orth)
        tell(_row(orth, runs[orth]))
    notes = sorted({report.message(job, run) for run in runs.values() if not run.result.converged})

    if options.plot and ranks.is_root:
        worst = {o: plot.Curve(r.history.max(axis=1), r.residuals.max()) for o, r in runs.items()}
        plot.draw(worst, job.choice.method, job.precond, options)
        notes.append(report.line("Plot", f"written to {options.plot}"))
    if notes:
        tell("", *notes)

    converged = all(run.result.converged for run in runs.values())
    if options.json:
        results = {orth: report.run_fields(job, run) for orth, run in runs.items()}
        fields = {"converged": converged, "results": results, "plot": options.plot}
        say(report.as_json(report.job_fields(job) | fields))
    return converged


def _measure(job: Job, orth: str) -> Run:
    """Solve twice: with the diagnostic, which also warms up, and then against the clock."""
    run = job.run(orth, progress=sys.stderr.isatty(), measure=True)
    run = replace(run, result=replace(run.result, x=run.result.x[:0].copy()))  # X is not needed
    return replace(run, seconds=job.run(orth).seconds)


def _row(orth: str, run: Run) -> str:
    result, loss = run.result, run.result.stats.orthogonality_loss
    return _ROW.format(
        orth,
        report.duration(run.seconds),
        f"{result.iterations:,}",
        result.stats.s,
        result.stats.fallbacks,
        "-" if loss is None else f"{loss:.1e}",
        f"{run.residuals.max():.1e}",
        result.status.value.replace("_", " "),
    )
