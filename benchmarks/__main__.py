"""Runs benchmarks by name, and prints a table for each. Run nothing else meanwhile."""

import argparse
import importlib
import os
import time

from .tables import Table, Unavailable, restate_manual, store

#: Each benchmark's function, which takes the `Options` and returns a `Table`, and what it measures.
BENCHMARKS = {
    "large": ("race.heats.large", "solve beside hypre and PARDISO, on eight large systems"),
    "applications": ("race.heats.applications", "the same on sixteen systems from many fields"),
    "sequences": (
        "race.heats.sequences",
        "a Solver beside PARDISO, over many solves with one pattern",
    ),
    "small": ("small.against_spsolve", "solve beside spsolve, from 100 rows up"),
    "memory": ("memory.of_solve", "the peak memory of solve"),
    "named": ("race.heats.named", "the named solvers beside PETSc, Belos and SciPy"),
    "direct": ("race.heats.direct", 'solve with M="lu" beside PARDISO, on the applications'),
    "factorization": ("factorization.scaling", "lu's time and memory, beside its own forecast"),
    "one-column": ("small.against_iterations", "the named solvers beside SciPy's, on one column"),
    "growth": ("memory.growth", "the named solvers' time and memory, at ten times the rows"),
    "qr": ("qr.speed", "qr beside cholQR2 on BLAS, and LAPACK's Householder QR"),
    "orthogonalizers": ("qr.in_gmres", "what each orthogonalizer does to a GMRES solve"),
    "eigsh": ("eigenpairs.against_peers", "block_eigsh beside PRIMME, and eigsh with PARDISO"),
    "lstsq": ("least_squares.against_peers", "lstsq beside gelsy, and a loop over lsmr"),
    "multigrid": ("multigrid.scaling", "multigrid's set-up and solve, at two sizes"),
    "files": ("files.reading", "read_matrix beside mmread"),
    "mpi-ranks": ("mpi.ranks.against_threads", "two ranks beside two threads"),
    "mpi-steps": ("mpi.steps.of_multigrid", "multigrid's steps on one to eight ranks"),
    "mpi-model": ("mpi.model.projection", "a model of s-step GMRES on thousands of ranks"),
    "gpu-host": ("gpu.host_costs", "launches, transfers and host time, on a mock GPU"),
    "gpu-sectors": ("gpu.sectors", "how the CUDA kernels use memory, on a mock GPU"),
}
HEADLINE = ["large", "applications", "sequences", "small", "memory", "named"]


def parse_arguments() -> argparse.Namespace:
    listing = (f"  {name:17}{about}" for name, (_, about) in BENCHMARKS.items())
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks",
        description=__doc__,
        epilog="\n".join(["benchmarks:", f"  {'headline':17}{', '.join(HEADLINE)}", *listing]),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("names", nargs="+", choices=["headline", *BENCHMARKS], metavar="NAME")
    parser.add_argument("--only", nargs="+", default=[], metavar="ROW", help="measure these rows")
    parser.add_argument("--once", action="store_true", help="do not repeat the race's short runs")
    parser.add_argument("--store", action="store_true", help="in benchmarks/results and the manual")
    return parser.parse_args()


def main() -> int:
    """The exit status is 1 if a benchmark could not run, or if krylovqr failed in one."""
    arguments, status = parse_arguments(), 0
    # These would hold OpenBLAS to old kernels, and slow the peers. It reads them when NumPy loads.
    for variable in "OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE":
        os.environ.pop(variable, None)
    from .timing import Options, machine

    options = Options(arguments.only, arguments.once)
    for name in (n for word in arguments.names for n in {"headline": HEADLINE}.get(word, [word])):
        (path, about), start = BENCHMARKS[name], time.perf_counter()
        module, _, function = path.rpartition(".")
        print(f"\n## {name}: {about}\n", flush=True)
        try:
            table: Table = getattr(importlib.import_module(f"benchmarks.{module}"), function)(
                options
            )
        except Unavailable as reason:
            print(f"Not run: {reason}")
            status = 1
            continue
        print(*table.footer(), f"\nThat took {time.perf_counter() - start:.0f} s.", sep="\n")
        status |= table.has_failure
        if arguments.store:
            store(name, table, machine(), is_partial=bool(options.only))
            restate_manual()
    return status


if __name__ == "__main__":
    raise SystemExit(main())
