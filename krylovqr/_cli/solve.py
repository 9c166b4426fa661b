"""``krylovqr solve``."""

import sys
from argparse import Namespace

from .. import io
from . import plot, report
from .console import counted, say
from .job import Job, Run
from .ranks import Ranks
from .report import line


def solve(options: Namespace, ranks: Ranks) -> bool:
    """Returns whether it converged. The solution is written either way."""
    tell = (lambda *lines: None) if options.json else say
    job = Job(options, ranks)
    first_choice = job.choice, job.precond
    tell(*report.heading(job))

    run = job.run(options.orth, progress=sys.stderr.isatty())
    if (job.choice, job.precond) != first_choice:
        tell(report.method_line(job))
    tell(*_outcome(job, run))

    if options.output:
        X = ranks.gather(run.result.x)
        if ranks.is_root:
            io.write(options.output, X[:, 0] if X.shape[1] == 1 else X)
        caveat = "" if run.result.converged else " (unconverged)"
        tell(line("Solution", f"written to {options.output}{caveat}"))
    if options.plot and ranks.is_root:
        columns = enumerate(zip(run.history.T, run.residuals, strict=True), 1)
        curves = {f"column {j}": plot.Curve(*column) for j, column in columns}
        plot.draw(curves, job.choice.method, job.precond, options)
        tell(line("Plot", f"written to {options.plot}"))
    if options.json:
        files = {"output": options.output, "plot": options.plot}
        say(report.as_json(report.job_fields(job) | report.run_fields(job, run) | files))
    return run.result.converged


def _outcome(job: Job, run: Run) -> list[str]:
    stats, options = run.result.stats, job.options
    settings = [stats.orth, f"block size {stats.block_size}"]
    settings += [f"s = {stats.s}"] * (job.choice.method == "gmres")
    settings += [counted(stats.fallbacks, "fallback")] * (stats.fallbacks > 0)
    tolerance = f"--rtol {options.rtol:g}" + f" --atol {options.atol:g}" * (options.atol > 0)
    return [
        line("Orthogonalizer", ", ".join(settings)),
        line("Steps", f"{run.result.iterations:,}"),
        line("Time", report.duration(run.seconds)),
        line("True residual", f"{run.residuals.max():.2e} at worst, relative to b ({tolerance})"),
        line("Result", report.message(job, run)),
    ]
